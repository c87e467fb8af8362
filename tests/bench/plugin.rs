// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A plugin for QEMU that counts how often each instruction of the guest's kernel runs.
//!
//! It counts between two signals from the benchmark, and then adds a line for each address to the file
//! that `COUNTS` names: the address, the word "count", the number of the measurement, and the count.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_uint, c_void};
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Mutex;

/// A `nop` that nothing else uses.
const SIGNAL: &[u8; 7] = b"\x0f\x1f\x80aqm!";
const KERNEL: u64 = 1 << 63;

type Opaque = *mut c_void;
type Callback = extern "C" fn(c_uint, *const AtomicU64);

extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: extern "C" fn(u64, Opaque));
    fn qemu_plugin_register_vcpu_insn_exec_cb(
        at: Opaque,
        callback: Callback,
        flags: c_int,
        data: *const AtomicU64,
    );
    fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    fn qemu_plugin_insn_vaddr(instruction: Opaque) -> u64;
    fn qemu_plugin_insn_data(instruction: Opaque, to: *mut u8, length: usize) -> usize;
}

/// The version of QEMU's interface.
#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: c_int = 4;

static COUNTS: Mutex<BTreeMap<u64, &AtomicU64>> = Mutex::new(BTreeMap::new());
static SIGNALS: AtomicU64 = AtomicU64::new(0);

extern "C" fn count(_cpu: c_uint, counter: *const AtomicU64) {
    // SAFETY: `translated` has leaked it.
    let counter = unsafe { &*counter };
    // The guest has one CPU.
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

extern "C" fn signalled(_cpu: c_uint, _data: *const AtomicU64) {
    let (signals, mut lines) = (SIGNALS.fetch_add(1, Relaxed), String::new());
    for (address, counter) in COUNTS.lock().unwrap().iter() {
        let count = counter.swap(0, Relaxed);
        if signals % 2 == 1 && count != 0 {
            writeln!(lines, "{address:016x} count {} {count}", signals / 2).unwrap();
        }
    }
    let mut file =
        std::fs::File::options().append(true).open(std::env::var("COUNTS").unwrap()).unwrap();
    std::io::Write::write_all(&mut file, lines.as_bytes()).unwrap();
}

extern "C" fn translated(_id: u64, block: Opaque) {
    // SAFETY: QEMU has passed a block, whose instructions stay valid during this call.
    unsafe {
        for instruction in
            (0..qemu_plugin_tb_n_insns(block)).map(|it| qemu_plugin_tb_get_insn(block, it))
        {
            let (address, mut bytes) = (qemu_plugin_insn_vaddr(instruction), [0; SIGNAL.len()]);
            qemu_plugin_insn_data(instruction, bytes.as_mut_ptr(), bytes.len());
            if address >= KERNEL {
                let counter = *COUNTS
                    .lock()
                    .unwrap()
                    .entry(address)
                    .or_insert_with(|| Box::leak(Box::default()));
                qemu_plugin_register_vcpu_insn_exec_cb(instruction, count, 0, counter);
            } else if bytes == *SIGNAL {
                qemu_plugin_register_vcpu_insn_exec_cb(instruction, signalled, 0, std::ptr::null());
            }
        }
    }
}

/// QEMU calls this once.
#[no_mangle]
pub extern "C" fn qemu_plugin_install(
    id: u64,
    _info: Opaque,
    _count: c_int,
    _arguments: Opaque,
) -> c_int {
    // SAFETY: `id` is ours.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, translated) };
    0
}

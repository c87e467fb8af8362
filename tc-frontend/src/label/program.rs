// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The sockops program that writes labels. It is small enough to assemble here, which spares users
//! a BPF compiler.

use aqm_proto::rtt::{LABEL_PREFIX, MAX_RTT, MIN_RTT};

pub(super) const NAME: &str = "aqm_rtt_label";

// Offsets in `struct bpf_sock_ops`.
const OP: i16 = 0;
const CALLBACK_FLAGS: i16 = 84;
const RTT_MIN: i16 = 92;

// Values of `op`.
const ACTIVE_ESTABLISHED: i32 = 4;
const PASSIVE_ESTABLISHED: i32 = 5;
const HEADER_OPTION_LENGTH: i32 = 14;
const WRITE_HEADER_OPTION: i32 = 15;
const WRITE_HEADER_OPTION_FLAG: i32 = 1 << 6;

// Helper functions.
const SET_CALLBACK_FLAGS: i32 = 59;
const STORE_HEADER_OPTION: i32 = 143;
const RESERVE_HEADER_OPTION: i32 = 144;

/// The frame pointer. R1 holds the context, which is also every helper's first argument.
const R10: u8 = 10;
const LABEL_SIZE: i32 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    Enable,
    Reserve,
    Store,
    Done,
}

/// Registers are given by number.
#[derive(Clone, Copy)]
enum Op {
    At(Label),
    Load32(u8, u8, i16),
    Store16(u8, i16, u8),
    StoreByte(u8, i16, u8),
    Set(u8, i32),
    Copy(u8, u8),
    Add(u8, i32),
    Divide(u8, i32),
    Or(u8, i32),
    ToNetwork16(u8),
    IfEqual(u8, i32, Label),
    IfAbove(u8, i32, Label),
    Jump(Label),
    Call(i32),
    Exit,
}

fn source() -> Vec<Op> {
    use {Label::*, Op::*};
    let mut ops = vec![
        Load32(2, 1, OP),
        IfEqual(2, ACTIVE_ESTABLISHED, Enable),
        IfEqual(2, PASSIVE_ESTABLISHED, Enable),
        IfEqual(2, HEADER_OPTION_LENGTH, Reserve),
        IfEqual(2, WRITE_HEADER_OPTION, Store),
        Jump(Done),
        At(Enable),
        Load32(2, 1, CALLBACK_FLAGS),
        Or(2, WRITE_HEADER_OPTION_FLAG),
        Call(SET_CALLBACK_FLAGS),
        Jump(Done),
        // TCP also asks this when it works out the MSS, so a label never overfills a packet.
        At(Reserve),
        Set(2, LABEL_SIZE),
        Set(3, 0),
        Call(RESERVE_HEADER_OPTION),
        Jump(Done),
        // Until it has a sample, the socket's minimum is all ones. The room is then left as padding.
        At(Store),
        Load32(2, 1, RTT_MIN),
        IfAbove(2, MAX_RTT as i32, Done),
        Add(2, MIN_RTT as i32 - 1),
        Divide(2, MIN_RTT as i32),
        ToNetwork16(2),
        Store16(R10, -2, 2),
    ];
    ops.extend((-8..).zip(LABEL_PREFIX).map(|(offset, byte)| StoreByte(R10, offset, byte)));
    ops.extend([
        Copy(2, R10),
        Add(2, -LABEL_SIZE),
        Set(3, LABEL_SIZE),
        Set(4, 0),
        Call(STORE_HEADER_OPTION),
    ]);
    ops.extend([At(Done), Set(0, 1), Exit]);
    ops
}

/// The program, encoded as RFC 9669 specifies.
pub(super) fn instructions() -> Vec<u8> {
    let ops = source();
    let size = |ops: &[Op]| ops.iter().filter(|op| !matches!(op, Op::At(_))).count() as i16;
    let mut bytes = Vec::new();
    for (index, op) in ops.iter().enumerate() {
        // Every jump goes forward.
        let distance = |label: Label| {
            let ahead = &ops[index + 1..];
            size(ahead.split(|op| matches!(op, Op::At(it) if *it == label)).next().unwrap_or(ahead))
        };
        let (code, to, from, offset, value): (u8, u8, u8, i16, i32) = match *op {
            Op::At(_) => continue,
            Op::Load32(to, from, offset) => (0x61, to, from, offset, 0),
            Op::Store16(to, offset, from) => (0x6b, to, from, offset, 0),
            Op::StoreByte(to, offset, byte) => (0x72, to, 0, offset, byte.into()),
            Op::Set(to, value) => (0xb7, to, 0, 0, value),
            Op::Copy(to, from) => (0xbf, to, from, 0, 0),
            Op::Add(to, value) => (0x07, to, 0, 0, value),
            Op::Divide(to, value) => (0x37, to, 0, 0, value),
            Op::Or(to, value) => (0x47, to, 0, 0, value),
            Op::ToNetwork16(to) => (0xdc, to, 0, 0, 16),
            Op::IfEqual(register, value, label) => (0x15, register, 0, distance(label), value),
            Op::IfAbove(register, value, label) => (0x25, register, 0, distance(label), value),
            Op::Jump(label) => (0x05, 0, 0, distance(label), 0),
            Op::Call(helper) => (0x85, 0, 0, 0, helper),
            Op::Exit => (0x95, 0, 0, 0, 0),
        };
        bytes.extend([
            code,
            if cfg!(target_endian = "little") { (from << 4) | to } else { (to << 4) | from },
        ]);
        bytes.extend(offset.to_ne_bytes());
        bytes.extend(value.to_ne_bytes());
    }
    bytes
}

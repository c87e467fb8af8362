// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the tests share.

#![allow(dead_code)]

pub mod device;
pub mod eaqm;
mod qdisc;
pub mod sources;

#[allow(unused_imports)]
pub use qdisc::{Qdisc, Queued};

use aqm::packet::{flags, Headers, Packet, TCP, UDP};
use aqm::Heap;
use aqm_proto::table::{self, mapped, Chunk, Prefix};
use aqm_proto::{Opt, Refusal};
use proptest::test_runner::{Config, RngSeed};
use std::cell::Cell;
use std::ops::{Deref, DerefMut};

pub const SEED: aqm::Seed = [
    0x243f_6a88_85a3_08d3,
    0x1319_8a2e_0370_7344,
    0xa409_3822_299f_31d0,
    0x082e_fa98_ec4e_6c89,
    0x4528_21e6_38d0_1377,
    0xbe54_66cf_34e9_0c6c,
    0xc0ac_29b7_c97c_50dd,
    0x3f84_d5b5_b547_0917,
];

/// Seeded. RUST_AQM_SCALE multiplies the number of cases.
pub fn config(cases: u32) -> Config {
    let scale = std::env::var("RUST_AQM_SCALE").map_or(1, |scale| scale.parse().unwrap());
    Config {
        cases: cases * scale,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

thread_local! {
    /// Allocations that will still succeed.
    pub static ALLOCATIONS: Cell<usize> = const { Cell::new(usize::MAX) };
    /// The bytes that are held.
    pub static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

pub struct Counted<T>(Vec<T>);

impl<T> Deref for Counted<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Counted<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> Drop for Counted<T> {
    fn drop(&mut self) {
        ALLOCATED.set(ALLOCATED.get().wrapping_sub(size_of_val(&*self.0)));
    }
}

pub struct TestHeap;

impl Heap for TestHeap {
    type Slice<T: Copy + Send> = Counted<T>;

    fn slice<T: Copy + Send>(length: usize, value: T) -> Result<Counted<T>, Refusal> {
        let left =
            ALLOCATIONS.get().checked_sub(1).ok_or(aqm_proto::refusal!(NoMemory, "no memory"))?;
        ALLOCATIONS.set(left);
        ALLOCATED.set(ALLOCATED.get().wrapping_add(length * size_of::<T>()));
        Ok(Counted(vec![value; length]))
    }
}

pub type Green = aqm::laws::Green<TestHeap>;
pub type Fifa = aqm::laws::Fifa<TestHeap>;
pub type Purple = aqm::laws::Purple<TestHeap>;
pub type TwoRegion = aqm::laws::TwoRegion<TestHeap>;
pub type Edge = aqm::laws::Edge<TestHeap>;

pub fn attribute(number: u16, payload: &[u8]) -> Vec<u8> {
    let mut bytes =
        [&(4 + payload.len() as u16).to_ne_bytes(), &number.to_ne_bytes(), payload].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub fn options(values: &[(&Opt, u64)]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|(option, value)| attribute(option.attribute, &value.to_ne_bytes()))
        .collect()
}

pub fn chunk(token: u64, total: usize, offset: usize, prefixes: &[Prefix]) -> Vec<u8> {
    let mut bytes = Chunk::header(token, total as u32, offset as u32).to_vec();
    bytes.extend(prefixes.iter().flat_map(Prefix::encode));
    attribute(table::CHUNK, &bytes)
}

pub fn commit(token: u64) -> Vec<u8> {
    attribute(table::COMMIT, &token.to_ne_bytes())
}

/// A whole table, under the token 1.
pub fn table(prefixes: &[Prefix]) -> Vec<u8> {
    [chunk(1, prefixes.len(), 0, prefixes), commit(1)].concat()
}

/// 1500 bytes of TCP toward the address `flow`.
pub fn data(flow: u32, sequence: u32) -> Packet<'static> {
    let headers = Headers {
        source: mapped(0xffff_ff00),
        destination: mapped(flow),
        ports: 0x1000_0050,
        payload: 1448,
        sequence,
        flags: flags::ACK,
        protocol: TCP,
        version: 4,
        ..Headers::default()
    };
    Packet { length: 1500, headers, ..Packet::default() }
}

/// UDP toward the address `flow`.
pub fn udp(flow: u32, length: u32) -> Packet<'static> {
    let payload = length.saturating_sub(42);
    let headers = Headers { protocol: UDP, flags: 0, payload, ..data(flow, 0).headers };
    Packet { length, headers, ..Packet::default() }
}

#[track_caller]
pub fn assert_within(got: f64, want: f64, relative: f64) {
    assert!((got / want - 1.0).abs() <= relative, "{got} is not {want} ± {}%", relative * 100.0);
}

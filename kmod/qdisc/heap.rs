// SPDX-License-Identifier: GPL-2.0

//! Memory for the laws' tables.

use aqm_proto::{refusal, Refusal};
use kernel::alloc::flags::{GFP_KERNEL_ACCOUNT, __GFP_NOWARN};
use kernel::alloc::KVVec;

/// Allocates memory that is charged to the caller's cgroup, since anyone who can make a user
/// namespace can configure a qdisc. Allocation may sleep.
pub struct KernelHeap;

impl aqm::Heap for KernelHeap {
    type Slice<T: Copy + Send> = KVVec<T>;

    fn slice<T: Copy + Send>(length: usize, value: T) -> Result<KVVec<T>, Refusal> {
        KVVec::from_elem(value, length, GFP_KERNEL_ACCOUNT | __GFP_NOWARN)
            .map_err(|_| refusal!(NoMemory, "not enough memory for the qdisc's tables"))
    }
}

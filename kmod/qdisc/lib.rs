// SPDX-License-Identifier: GPL-2.0

//! The one abstraction over `Qdisc_ops`, and the only unsafe code in the modules.
//!
//! A module names an [`aqm::laws::Controller`], which is safe code that never sees a packet's memory, and
//! [`Registration`] turns it into a qdisc. Accounting, locking, netlink, ECN, GSO and the shaper's
//! timer are all here, so a law cannot get them wrong.
//!
//! Packets are dropped only in `enqueue` and `change`, which report it, and `peek` takes nothing
//! out. A parent therefore never sees its child shrink while it asks for a packet.

#![no_std]

mod acks;
mod adapter;
mod candidate;
mod classes;
mod correction;
mod dequeue;
mod enqueue;
mod fate;
mod filters;
mod heap;
mod instance;
mod list;
mod mq;
mod netlink;
mod parents;
mod queue;
mod registration;
mod skb;

#[allow(missing_docs, unreachable_pub, unsafe_op_in_unsafe_fn, dead_code, clippy::all)]
#[allow(non_camel_case_types, non_snake_case, non_upper_case_globals, improper_ctypes)]
#[allow(clippy::undocumented_unsafe_blocks, clippy::pedantic)]
#[allow(unknown_lints, unnecessary_transmutes)]
mod bindings {
    include!(env!("AQM_BINDINGS"));
}

#[doc(hidden)]
pub use aqm::Released;
pub use aqm_proto as proto;
pub use heap::KernelHeap;
pub use registration::{MqRegistration, Registration};

/// Declares the kernel module that provides one kind of qdisc.
///
/// `alias` is `net-sch-` and the kind's name, by which the kernel loads the module on demand. The
/// first line is `controller:` and an [`aqm::laws::Controller`], or `law:` and an [`aqm::Law`].
///
/// `mq` declares a second kind, which runs the law on each transmit queue. Older kernels ask for that by
/// `sch_` and its name, so it needs two `aliases`.
#[macro_export]
macro_rules! module_qdisc {
    (law: $law:ty, $($rest:tt)*) => {
        $crate::module_qdisc! { controller: $crate::Released<$law>, $($rest)* }
    };
    (controller: $law:ty, name: $name:tt, alias: $alias:tt, $(mq: $mq:expr, aliases: [$($more:tt),*],)? description: $description:tt $(,)?) => {
        struct QdiscModule {
            _registration: $crate::Registration<$law>,
            _mq: Option<$crate::MqRegistration>,
        }

        impl ::kernel::Module for QdiscModule {
            fn init(module: &'static ::kernel::ThisModule) -> ::kernel::error::Result<Self> {
                Ok(Self {
                    _registration: $crate::Registration::new(module)?,
                    _mq: None$(.or(Some($crate::MqRegistration::new::<$law>(module, $mq)?)))?,
                })
            }
        }

        ::kernel::prelude::module! {
            type: QdiscModule,
            name: $name,
            description: $description,
            license: "GPL",
            alias: [$alias $($(, $more)*)?],
        }
    };
}

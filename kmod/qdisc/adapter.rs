// SPDX-License-Identifier: GPL-2.0

//! The callbacks of `Qdisc_ops`.
//!
//! Each is called only by the kernel, with a qdisc of the operations that were registered for `C`.
//! `enqueue`, `dequeue` and `peek` run under the qdisc's lock; `reset` does too, unless the qdisc
//! is on its way out; all but those three run under RTNL. Only `reset` and `destroy` can follow a
//! failed `init`.

use crate::bindings::{self, gnet_dump, netlink_ext_ack, nlattr, sk_buff, Qdisc, Qdisc_ops};
use crate::enqueue;
use crate::fate::ToFree;
use crate::instance::{apart, Instance};
use crate::netlink::{self, Stats};
use crate::queue::now;
use crate::skb::Skb;
use aqm::engine::{Current, Plan};
use aqm::laws::Controller;
use aqm::Seed;
use aqm_proto::rtt::class;
use aqm_proto::Kind;
use core::ffi::{c_char, c_int};
use core::mem::size_of;

/// The operations for `C`, without `cl_ops` and `owner`.
pub(crate) fn operations<C: Controller>() -> Qdisc_ops {
    const { assert!(C::KIND.name.len() < 16, "the name must fit IFNAMSIZ") };
    Qdisc_ops {
        id: id(C::KIND),
        priv_size: Instance::<C>::PRIVATE_SIZE as c_int,
        enqueue: Some(enqueue::<C>),
        dequeue: Some(dequeue::<C>),
        peek: Some(peek::<C>),
        init: Some(init::<C>),
        reset: Some(reset::<C>),
        destroy: Some(destroy::<C>),
        change: Some(change::<C>),
        dump: Some(dump::<C>),
        dump_stats: Some(dump_stats::<C>),
        ..Qdisc_ops::default()
    }
}

/// A fresh secret.
pub(crate) fn seed() -> Seed {
    let mut seed = Seed::default();
    // SAFETY: `seed` is writable for its size.
    unsafe { bindings::get_random_bytes(seed.as_mut_ptr().cast(), size_of::<Seed>()) };
    seed
}

/// A kind's name as the kernel keeps it.
pub(crate) fn id(kind: &Kind) -> [c_char; 16] {
    let mut id = [0; 16];
    for (to, from) in id.iter_mut().take(15).zip(kind.name.bytes()) {
        *to = c_char::from_ne_bytes([from]);
    }
    id
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn enqueue<C: Controller>(
    skb: *mut sk_buff,
    sch: *mut Qdisc,
    to_free: *mut *mut sk_buff,
) -> c_int {
    // SAFETY: The kernel holds the lock, hands us the packet, and frees `to_free` afterwards.
    unsafe {
        enqueue::enqueue::<C>(Skb::from_raw(skb).unwrap_unchecked(), sch, ToFree::new(to_free))
    }
}

/// # Safety
///
/// See the module's documentation.
pub(crate) unsafe extern "C" fn dequeue<C: Controller>(sch: *mut Qdisc) -> *mut sk_buff {
    // SAFETY: The kernel holds the lock.
    unsafe { Instance::<C>::new(sch).assume_locked().dequeue() }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn peek<C: Controller>(sch: *mut Qdisc) -> *mut sk_buff {
    // SAFETY: The kernel holds the lock.
    unsafe { Instance::<C>::new(sch).assume_locked().peek() }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn init<C: Controller>(
    sch: *mut Qdisc,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> c_int {
    // SAFETY: `sch` has its device, and `options` is null or valid.
    let (frame, payload) = unsafe { (bindings::aqm_frame_size(sch), netlink::payload(options)) };
    // SAFETY: This is `init`, so nothing else can reach the qdisc, and `extack` is null or valid. If
    // the change fails, the kernel calls `destroy`.
    unsafe {
        let mut instance = Instance::<C>::new(sch);
        let result = instance.initialise(payload, &seed()).and_then(|()| {
            apart(|| {
                let mut plan = Plan::default();
                plan.prepare(None, instance.upload(), payload)?;
                let mut locked = instance.assume_locked();
                locked.queue.engine.apply(&mut plan, frame, now());
                locked.set_bypass(false);
                Ok(locked.queue.warning())
            })
        });
        netlink::answer(result, extack)
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn change<C: Controller>(
    sch: *mut Qdisc,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> c_int {
    // SAFETY: The qdisc is ours and ready, and we hold RTNL but not its lock, so the settings stay
    // as they were read. Parsing and allocation happen before the lock is taken, and what `plan`
    // holds afterwards is freed once it has been released.
    unsafe {
        let mut instance = Instance::<C>::new(sch);
        let mut plan = apart(Plan::default);
        let result = apart(|| {
            let mut current = Current::default();
            instance.read(|it| apart(|| current = it.current()));
            plan.prepare(Some(&current), instance.upload(), netlink::payload(options))
        });
        netlink::answer(result.map(|()| instance.apply(&mut plan, |_| None)), extack)
    }
}

/// # Safety
///
/// See the module's documentation.
pub(crate) unsafe extern "C" fn reset<C: Controller>(sch: *mut Qdisc) {
    // SAFETY: The qdisc is ours, and the kernel holds RTNL and has exclusive access to it.
    unsafe {
        let instance = Instance::<C>::new(sch);
        if instance.is_ready() {
            instance.assume_locked().reset();
        }
    }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn destroy<C: Controller>(sch: *mut Qdisc) {
    // SAFETY: The qdisc is ours, and this is `destroy`.
    unsafe {
        let instance = Instance::<C>::new(sch);
        if instance.is_ready() {
            instance.finalise();
        }
    }
}

/// # Safety
///
/// See the module's documentation.
pub(crate) unsafe extern "C" fn dump<C: Controller>(
    sch: *mut Qdisc,
    message: *mut sk_buff,
) -> c_int {
    // SAFETY: The qdisc is ours and ready, and the kernel holds RTNL but not its lock.
    unsafe { netlink::put_options(message, &Instance::<C>::new(sch).read(|it| it.options())) }
}

/// # Safety
///
/// See the module's documentation.
unsafe extern "C" fn dump_stats<C: Controller>(sch: *mut Qdisc, dump: *mut gnet_dump) -> c_int {
    // SAFETY: The qdisc is ours and ready, and the kernel holds RTNL but not its lock.
    let done = unsafe {
        let instance = Instance::<C>::new(sch);
        apart(|| Stats::put(dump, &instance.read(|it| it.stats(now())))).and_then(|mut stats| {
            let mut classes = (0..).map_while(|index| instance.read(|it| it.class(index)));
            apart(|| classes.try_for_each(|record| stats.nest(class::NESTED, &record)))
        })
    };
    done.map_or(-1, |()| 0)
}

// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ACK filter: finds a waiting ACK that later ones have made needless.

use crate::packet::Ack;
use aqm_proto::{rtt, Settings};

/// How many packets at the head of a queue are looked at.
const SEARCHED: usize = 12;

/// The filter, as the operator has set it.
#[derive(Clone, Copy, Debug)]
pub struct AckFilter {
    /// How many of a connection's segments must wait behind one that goes. With two, the loss of
    /// either further on does no harm.
    behind: u8,
}

impl AckFilter {
    pub(crate) fn new(settings: &Settings) -> Option<Self> {
        match settings.value(&rtt::ACK_FILTER) {
            0 => None,
            1 => Some(Self { behind: 2 }),
            _ => Some(Self { behind: 1 }),
        }
    }

    /// The place of the first packet in a `queue` that can go. It is read from the head on, a few
    /// times over, and the ACKs of several connections may lie in it.
    pub fn victim<'a>(
        self,
        mut queue: impl Iterator<Item = Option<Ack<'a>>> + Clone,
    ) -> Option<usize> {
        for place in 0..SEARCHED {
            let ack = queue.next()?.filter(Ack::is_bare);
            if ack.is_some_and(|ack| self.is_needless(&ack, queue.clone(), SEARCHED - place)) {
                return Some(place);
            }
        }
        None
    }

    /// Whether it is, by the first so many of the `later` packets.
    fn is_needless<'a>(
        self,
        ack: &Ack<'_>,
        mut later: impl Iterator<Item = Option<Ack<'a>>>,
        count: usize,
    ) -> bool {
        let mut found = 0;
        for _ in 0..count {
            match later.next() {
                Some(Some(next)) if next.is_beside(ack) => {
                    if found == 0 && !ack.is_repeated_by(&next) {
                        return false;
                    }
                    found += 1;
                }
                Some(_) => {}
                None => return false,
            }
            if found == self.behind {
                return true;
            }
        }
        false
    }
}

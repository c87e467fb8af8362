// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers probes.
//!
//! A probe counts only if its number is higher than any other of its session. A session begins
//! only with a cookie that this process made lately, so a recording is worthless after a restart
//! too, and no clocks need agree.

use super::key::Key;
use super::wire::{self, Body, Message, Reply};
use anyhow::Result;
use ipnet::IpNet;
use std::collections::HashMap;

/// A cookie is good in the period of this many nanoseconds in which it was made, and in the next.
const COOKIE_PERIOD: u64 = 30_000_000_000;
/// An idle session is kept for longer than any cookie that could start it again.
const SESSION_LIFE: u64 = 4 * COOKIE_PERIOD;
const MOST_SESSIONS: usize = 65_536;

struct Session {
    epoch: u64,
    sequence: u64,
    received: u64,
    seen: u64,
}

/// The egress role. Times are nanoseconds of a monotonic clock.
pub struct Egress {
    secret: Key,
    next_epoch: u64,
    sessions: HashMap<u64, Session>,
    swept: u64,
    announced: Vec<IpNet>,
    digest: u64,
}

impl Egress {
    /// An egress that announces `prefixes`.
    pub fn new(prefixes: Vec<IpNet>) -> Result<Self> {
        let secret = Key::random()?;
        let digest = wire::digest(&secret, &prefixes);
        Ok(Self {
            secret,
            next_epoch: crate::random()?,
            sessions: HashMap::new(),
            swept: 0,
            announced: prefixes,
            digest,
        })
    }

    /// Announces other prefixes from now on.
    pub fn announce(&mut self, prefixes: Vec<IpNet>) {
        self.digest = wire::digest(&self.secret, &prefixes);
        self.announced = prefixes;
    }

    /// The answer to an authentic message that came at `arrived`, if it earns one.
    pub fn answer(&mut self, message: &Message, arrived: u64, now: u64) -> Option<Message> {
        let Body::Probe { cookie, digest, offset } = &message.body else { return None };
        if now.saturating_sub(self.swept) > COOKIE_PERIOD {
            self.sessions.retain(|_, session| now.saturating_sub(session.seen) < SESSION_LIFE);
            self.swept = now;
        }
        if !self.sessions.contains_key(&message.session) {
            let period = now / COOKIE_PERIOD;
            let subject = |period: u64| [message.session, period].map(u64::to_be_bytes).concat();
            if ![period, period.wrapping_sub(1)]
                .into_iter()
                .any(|it| self.secret.verifies(&subject(it), cookie))
            {
                return Some(Message {
                    body: Body::Challenge(self.secret.tag(&subject(period))),
                    ..*message
                });
            }
            if self.sessions.len() == MOST_SESSIONS {
                return None;
            }
            self.next_epoch = self.next_epoch.wrapping_add(1);
            self.sessions.insert(
                message.session,
                Session { epoch: self.next_epoch, sequence: 0, received: 0, seen: now },
            );
        }
        let session =
            self.sessions.get_mut(&message.session).filter(|it| message.sequence > it.sequence)?;
        (session.sequence, session.seen) = (message.sequence, now);
        session.received += 1;

        let offset = if *digest == self.digest { *offset } else { 0 };
        let reply = Reply {
            epoch: session.epoch,
            arrived,
            left: now,
            received: session.received,
            digest: self.digest,
            total: self.announced.len() as u32,
            offset,
            prefixes: self
                .announced
                .iter()
                .skip(offset as usize)
                .take(wire::PAGE)
                .copied()
                .collect(),
        };
        Some(Message { body: Body::Reply(reply), ..*message })
    }
}

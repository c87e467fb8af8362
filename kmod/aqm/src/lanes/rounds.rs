// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Deficit round robin (Shreedhar and Varghese 1996) over the flows that have packets.
//!
//! Those flows form a ring, linked through their entries. The flow at its head is the one to serve,
//! unless it is in debt. Such flows are passed over only when a packet is wanted, so that a flow that
//! joins meanwhile does not miss those rounds.

use crate::flows::Entry;
use crate::laws::OwnQueue;
use crate::pool::FLOW;
use crate::{Link, Nanos};
use core::mem::replace;

/// The most flows in debt that are passed over for one packet. The next is served in any case.
const MOST_SKIPPED: u32 = 64;
/// A flow's debt is forgiven beyond this many bytes, far more than a packet costs at any usual toll.
const MOST_DEBT: i64 = 1 << 24;
/// On a slow link a turn is shorter than a frame, down to so many bytes. Large packets then take
/// several rounds, and a stream of small ones, such as ACKs, gets out between any two of them.
const LONGEST_TURN: Nanos = Nanos::micros(2500);
const LEAST_QUANTUM: u64 = 300;
/// How many flows are compared in a search among them.
const SEARCHED: usize = 32;

#[derive(Clone, Copy, Default)]
pub(super) struct Rounds {
    /// The ring's ends. They mean nothing while it is empty.
    head: u16,
    tail: u16,
    pub(super) flows: u32,
    /// What a flow may send in a turn. It grows with a packet longer than any of late, so that few
    /// turns are idle.
    quantum: i32,
    longest_packet: u32,
    /// A flow whose queue was the longest known.
    longest: u16,
    /// Whether the head is served in spite of its debt.
    excused: bool,
}

impl Rounds {
    /// Forgets the packets that were longer than a frame. If all flows pay a high toll, turns grow
    /// with that, or most would be idle.
    pub(super) fn follow<Q>(&mut self, link: &Link, entries: &[Entry<Q>]) {
        let toll = self.ring(entries).map(|it| it.1.pace.toll).min().unwrap_or(0).max(256);
        let frame = (u64::from(link.frame) * u64::from(toll)) >> 8;
        let turn = link.rate.bytes_in(LONGEST_TURN).max(LEAST_QUANTUM);
        (self.longest_packet, self.quantum) =
            (link.frame, turn.min(frame).min(MOST_DEBT as u64) as i32);
    }

    /// The mean of the first flows' weights, which go as one over their tolls.
    pub(super) fn mean_weight<Q>(&self, entries: &[Entry<Q>]) -> Option<u32> {
        let weights =
            self.ring(entries).map(|it| FLOW as u32 * 256 / u32::from(it.1.pace.toll.max(1)));
        weights.fold(0, u32::wrapping_add).checked_div(self.flows.min(SEARCHED as u32))
    }

    /// The first flows from the head on.
    fn ring<'a, Q>(&self, entries: &'a [Entry<Q>]) -> impl Iterator<Item = (u16, &'a Entry<Q>)> {
        let entry = |index: u16| entries.get(usize::from(index)).map(|it| (index, it));
        let all = core::iter::successors(entry(self.head), move |(_, it)| entry(it.next));
        all.take(SEARCHED.min(self.flows as usize))
    }

    #[inline]
    fn allow_for(&mut self, bytes: u32) {
        self.longest_packet = bytes;
        self.quantum = self.quantum.max(bytes.min(MOST_DEBT as u32) as i32);
    }

    /// The longest packet of late, and at least a frame.
    #[inline]
    pub(super) fn longest_packet(&self) -> u32 {
        self.longest_packet
    }

    #[inline]
    pub(super) fn head(&self) -> u16 {
        self.head
    }

    #[inline(always)]
    pub(super) fn queue_of<Q>(&self, entry: &Entry<Q>) -> OwnQueue {
        OwnQueue { packets: entry.count, bytes: entry.bytes, flows: self.flows }
    }

    /// Records that a flow that had no packet has one.
    #[inline(always)]
    pub(super) fn enlist<Q>(&mut self, entries: &mut [Entry<Q>], index: u16) {
        if self.flows == 0 {
            (self.head, self.tail) = (index, index);
        }
        if let Some(tail) = entries.get_mut(usize::from(self.tail)) {
            tail.next = index;
        }
        if let Some(entry) = entries.get_mut(usize::from(index)) {
            entry.next = self.head;
            entry.deficit = entry.deficit.min(0).wrapping_add(self.quantum);
        }
        (self.tail, self.flows) = (index, self.flows.wrapping_add(1));
    }

    /// Charges the flow at the head for `bytes` that it has sent. Says whether it has more.
    #[inline(always)]
    pub(super) fn charge<Q>(&mut self, head: &mut Entry<Q>, bytes: u32) -> bool {
        if bytes > self.longest_packet {
            self.allow_for(bytes);
        }
        let cost = (i64::from(bytes) * i64::from(head.pace.toll)) >> 8;
        head.deficit = (i64::from(head.deficit) - cost).max(-MOST_DEBT) as i32;
        self.excused = false;
        if head.count == 0 {
            self.head = head.next;
            return false;
        } else if head.deficit <= 0 {
            self.end_turn(head);
        }
        true
    }

    #[inline(always)]
    fn end_turn<Q>(&mut self, head: &mut Entry<Q>) {
        head.deficit = head.deficit.wrapping_add(self.quantum);
        (self.tail, self.head) = (self.head, head.next);
    }

    /// Closes the ring behind the flow that was charged, which has no more.
    #[inline(always)]
    pub(super) fn unlink<Q>(&mut self, entries: &mut [Entry<Q>]) {
        if let Some(tail) = entries.get_mut(usize::from(self.tail)) {
            tail.next = self.head;
        }
        self.flows = self.flows.wrapping_sub(1);
    }

    /// Finds the flow to serve, where the head is in debt. It stays the one until it has sent.
    pub(super) fn pass_over_debtors<Q>(&mut self, entries: &mut [Entry<Q>]) -> u16 {
        for _ in 0..if replace(&mut self.excused, true) { 0 } else { MOST_SKIPPED } {
            match entries.get_mut(usize::from(self.head)) {
                Some(head) if head.deficit <= 0 => self.end_turn(head),
                _ => break,
            }
        }
        self.head
    }

    /// Remembers a flow, if its queue is the longest known.
    pub(super) fn note_length<Q>(&mut self, entries: &[Entry<Q>], index: u16) {
        let bytes = |index: u16| entries.get(usize::from(index)).map(|it| it.bytes);
        if bytes(index) > bytes(self.longest) {
            self.longest = index;
        }
    }

    /// The flow that can best spare a packet, and its bytes. Only the head can leave the ring, so
    /// no other is asked for its last packet.
    pub(super) fn fullest<Q>(&self, entries: &[Entry<Q>]) -> Option<(u16, u32)> {
        let entry = |index: u16| entries.get(usize::from(index)).map(|it| (index, it));
        let head = entry(self.head).filter(|_| self.flows != 0)?;
        let longest =
            entry(self.longest).filter(|it| it.1.service.class() == head.1.service.class());
        let known = self.ring(entries).chain(longest);
        let longest = known.filter(|(_, it)| it.count > 1).max_by_key(|(_, it)| it.bytes);
        let (index, entry) = longest.unwrap_or(head);
        Some((index, entry.bytes))
    }
}

// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes an engine, changes it, and reads it for the operator.

use super::{sizes, Clock, Current, Engine, Packets, Plan, Regulator};
use crate::classify::WHOLE;
use crate::flows::Shape;
use crate::lanes::{AckFilter, Lanes, Parts};
use crate::laws::Controller;
use crate::{Nanos, Seed};
use aqm_proto::rtt::{self, class};
use aqm_proto::{shared, Opt, Record, Refusal, Request, Settings, DECIMAL_ONE};
use core::borrow::BorrowMut;
use core::marker::PhantomData;
use core::mem::{size_of, MaybeUninit};

/// Room for an [`Engine`], with its layout. A kernel's stack is too small to assemble one on.
#[doc(hidden)]
#[repr(C)]
pub struct Site<C: Controller, Q: Packets> {
    clock: MaybeUninit<Clock>,
    lanes: MaybeUninit<Lanes<C, Q>>,
    regulator: MaybeUninit<Regulator<MaybeUninit<C>>>,
}

impl<C: Controller, Q: Packets> Site<C, Q> {
    /// On success, it holds what [`Engine::new`] returns for the settings in a `TCA_OPTIONS`
    /// payload. Otherwise it holds nothing to drop.
    #[inline(always)]
    pub fn fill(&mut self, payload: &[u8], seed: &Seed, now: Nanos) -> Result<(), Refusal> {
        let Regulator { law, settings, .. } = Self::surround(&mut self.regulator, seed);
        // The regulator's settings are free until the first change.
        Self::parse(settings, payload)?;
        let mut parts = None;
        Self::make_parts(&mut parts)?;
        Self::make_law(law, settings, seed, now)?;
        *settings = Settings::default();
        Self::make_lanes(&mut self.lanes, &mut parts);
        self.clock.write(Clock::default());
        Ok(())
    }

    #[inline(never)]
    fn surround<'a>(
        place: &'a mut MaybeUninit<Regulator<MaybeUninit<C>>>,
        seed: &Seed,
    ) -> &'a mut Regulator<MaybeUninit<C>> {
        place.write(Regulator::with_law(MaybeUninit::uninit(), seed))
    }

    #[inline(never)]
    fn parse(settings: &mut Settings, payload: &[u8]) -> Result<(), Refusal> {
        *settings = Request::parse(C::KIND, settings, payload)?.settings;
        C::check(settings, None)
    }

    /// Returned by value, they would take room in the caller's frame several times over.
    #[inline(never)]
    fn make_parts(place: &mut Option<Parts<C, Q>>) -> Result<(), Refusal> {
        *place = Some(Parts::new(Shape::default())?);
        Ok(())
    }

    #[inline(never)]
    fn make_lanes(place: &mut MaybeUninit<Lanes<C, Q>>, parts: &mut Option<Parts<C, Q>>) {
        if let Some(parts) = parts.take() {
            place.write(Lanes::new(parts));
        }
    }

    #[inline(never)]
    fn make_law(
        place: &mut MaybeUninit<C>,
        settings: &Settings,
        seed: &Seed,
        now: Nanos,
    ) -> Result<(), Refusal> {
        place.write(C::new(settings, seed, now)?);
        Ok(())
    }
}

impl<C: Controller, Q: Packets> Engine<C, Q> {
    /// An engine with its first plan in force, for a device whose frames have at most `frame` bytes
    /// without GSO.
    pub fn new(
        plan: &mut Plan<'_, C, Q>,
        frame: u32,
        seed: &Seed,
        now: Nanos,
    ) -> Result<Self, Refusal> {
        let regulator = Regulator::with_law(C::new(&plan.settings, seed, now)?, seed);
        let mut engine = Self::around(regulator, Shape::default())?;
        engine.apply(plan, frame, now);
        Ok(engine)
    }
}

impl<C: Controller, Q: Packets, R: BorrowMut<Regulator<C>>> Engine<C, Q, R> {
    pub(crate) fn around(regulator: R, shape: Shape) -> Result<Self, Refusal> {
        Ok(Self {
            clock: Clock::default(),
            lanes: Lanes::new(Parts::new(shape)?),
            regulator,
            law: PhantomData,
        })
    }

    /// What the next [`Plan`] starts from.
    pub fn current(&self) -> Current {
        Current {
            settings: self.regulator().settings.clone(),
            shape: self.lanes.table.shape(),
            queues: 0,
        }
    }

    /// Puts a plan in force. The caller then drops from [`Engine::fullest`] while
    /// [`Regulator::is_over_limit`].
    pub fn apply(&mut self, plan: &mut Plan<'_, C, Q>, frame: u32, now: Nanos) {
        let it: &mut Regulator<C> = self.regulator.borrow_mut();
        if plan.prefixes.is_some() && !C::PROFILES {
            // Their memos come from the old table.
            self.lanes.table.forget_aliases();
        }
        it.apply(plan, frame, now);
        if let Some(table) = &mut plan.flows {
            self.lanes.resize(now, table);
        }
        self.lanes.configure(sizes::has_express::<C>(&it.settings), it.law.has_rounds(), &it.link);
        if C::PROFILES {
            let all_in_rounds = it.law.has_rounds() && it.law.lane_shares().1 == 0;
            if it.classifier.configure(&it.settings, all_in_rounds) {
                self.lanes.table.forget_aliases();
            }
            self.lanes.arrange(it.classifier.scheme, it.shaper.is_on());
            it.ack_filter = AckFilter::new(&it.settings).filter(|_| all_in_rounds);
        }
        self.restore_shares();
        self.clock.set(now);
        self.review();
    }

    /// Whether a packet that finds it empty need not be shown to it. That keeps the packet out of all
    /// statistics but the kernel's own, so it holds only if the operator has shown no interest in them.
    /// With a table of aggregates, EAQM also signals while its own queue is empty.
    pub fn may_be_skipped(&self) -> bool {
        use shared::{BANDWIDTH, CAPACITY, PRESET, SPLIT_GSO, WASH};
        let of_all = [&PRESET, &BANDWIDTH, &CAPACITY, &WASH, &SPLIT_GSO];
        let of_flows = [&rtt::SOURCE, &rtt::DIFFSERV, &rtt::FWMARK, &rtt::HOSTS, &rtt::NAT]
            .into_iter()
            .filter(|_| C::PROFILES);
        !self.regulator().has_prefixes
            && !of_all.into_iter().chain(of_flows).any(|it| self.is_asked(it))
    }

    /// Whether the operator has named an option, with a value other than 0.
    fn is_asked(&self, option: &Opt) -> bool {
        self.regulator().settings.named(option).is_some_and(|value| value != 0)
    }

    /// Whether the operator has asked for classes or for the ACK filter, and has neither for want of
    /// rounds.
    pub fn lacks_rounds(&self) -> bool {
        let it = self.regulator();
        self.is_asked(&rtt::DIFFSERV) && it.classifier.scheme.classes().count() == 1
            || self.is_asked(&rtt::ACK_FILTER) && it.ack_filter.is_none()
    }

    /// Gives it the qdisc's handle, by which a packet's priority can name one of its classes.
    pub fn set_handle(&mut self, handle: u32) {
        self.regulator_mut().classifier.set_handle(handle);
    }

    /// Follows a change of the device's largest frame.
    pub fn set_frame(&mut self, frame: u32) {
        if self.regulator_mut().set_frame(frame) {
            self.lanes.follow(&self.regulator.borrow().link);
            self.restore_shares();
            self.review();
        }
    }

    /// Every option's effective value.
    pub fn options(&self) -> Record {
        let mut record = self.regulator().options();
        if C::PROFILES {
            record.set(rtt::FLOWS.attribute, Some(self.entry_count() as u64));
            self.regulator().classifier.derived(&mut record);
        }
        record
    }

    /// The statistics.
    pub fn stats(&self, now: Nanos) -> Record {
        let bytes = size_of::<Self>() + self.lanes.bytes();
        self.regulator().stats(now, bytes, self.lanes.express_packets())
    }

    /// The statistics of the class at `index`, if there is one.
    pub fn class(&self, index: usize) -> Option<Record> {
        let it = self.regulator();
        let (class, number, terms) =
            it.classifier.scheme.classes().nth(index).filter(|_| C::PROFILES)?;
        let mut record = Record::default();
        record.put(&class::NUMBER, number.into());
        record.put(&class::NAME, terms.name.into());
        record.put(&class::THRESHOLD, DECIMAL_ONE * u64::from(terms.threshold) / u64::from(WHOLE));
        self.lanes.class_stats(class, it.ledger.backlog.bytes, &mut record);
        Some(record)
    }

    /// The number of places that can hold a flow or an aggregate.
    pub fn entry_count(&self) -> usize {
        match C::PROFILES {
            true => self.lanes.table.shape().flows,
            false => self.regulator().law.entry_count(),
        }
    }

    /// The statistics of the flow or aggregate at `index`, if there is one.
    pub fn entry(&self, now: Nanos, index: usize) -> Option<Record> {
        if !C::PROFILES {
            return self.regulator().law.entry(now, index);
        }
        let (mut record, service) =
            self.lanes.table.record(now, index).zip(self.lanes.service(index as u16))?;
        self.regulator().classifier.complete(&mut record, service.class());
        Some(record)
    }
}

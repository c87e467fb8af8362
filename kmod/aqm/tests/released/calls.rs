// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each call of the released `Discipline`, `Scheduler` and `Law`.

use crate::common::*;
use crate::{bare, Bare, Stranger, START};
use aqm::laws::Controller;
use aqm::packet::Packet;
use aqm::prefix_table::Upload;
use aqm::{Admission, Backlog, Booking, Change, Discipline, Frames, Lane, Law, Line, Nanos};
use aqm::{Arrival, Link, Offer, Outcome, Random, Scheduler, Seed, Verdict};
use aqm_proto::feedback::Measurement;
use aqm_proto::shared::*;
use aqm_proto::table::{mapped, Prefix};
use aqm_proto::{green, Kind, Opt, Record, Refusal, Settings, Stat};

type OldGreen = aqm::green::Green<TestHeap>;
type OldTwoRegion = aqm::two_region::TwoRegion<TestHeap>;

const RATE: (&Opt, u64) = (&BANDWIDTH, 1_500_000);

fn discipline<L: Law>(values: &[(&Opt, u64)]) -> Discipline<L> {
    bare(&options(values)).0
}

fn scheduler<L: Law>(values: &[(&Opt, u64)]) -> Scheduler<L, u32> {
    let payload = options(values);
    let mut change = Change::new(None, &mut Upload::default(), &payload).unwrap();
    let mut scheduler = Scheduler::new(change.settings(), &SEED, START).unwrap();
    scheduler.apply(&mut change, 1514, START);
    scheduler
}

fn values<const N: usize>(record: Record, stats: [&Stat; N]) -> [u64; N] {
    stats.map(|it| record.get(it.attribute).unwrap())
}

fn push<L: Law>(it: &mut Scheduler<L, u32>, packet: &Packet<'_>) -> Line {
    assert_eq!(it.admit(&Offer::plain(START, packet)), Admission::Queue);
    let (line, count, _) = it.push(packet.length, 1);
    *count += 1;
    line
}

/// A bare discipline and a module with one FIFO, which get the same of everything.
struct Twins<L: Law, C: Controller> {
    old: Discipline<L>,
    upload: Upload<L::Heap>,
    new: Qdisc<C>,
}

impl<L: Law, C: Controller> Twins<L, C> {
    fn new(values: &[(&Opt, u64)]) -> Self {
        Self { old: discipline(values), upload: Upload::default(), new: Qdisc::fifo(values) }
    }

    fn change(&mut self, payload: &[u8]) {
        let mut change = Change::new(Some(self.old.settings()), &mut self.upload, payload).unwrap();
        self.old.apply(&mut change, 1514, self.new.now);
        self.new.change(payload).unwrap();
    }

    /// Overloads both by a tenth. Every other flow has ECN, and all but the first a known RTT.
    fn agree(&mut self, mut each_100_ms: impl FnMut(&mut Self)) {
        let mut lanes = [0; 2];
        for step in 0..6000 {
            self.new.now = self.new.now + Nanos::micros(1000);
            let (now, flow) = (self.new.now, step % 7);
            let mut packet = Packet { socket_rtt: 20_000 * flow, ..data(flow, step / 7 * 1448) };
            packet.headers.ecn = flow as u8 % 2 * 2;
            let outcome = match self.old.admit(now, &packet, Backlog::default()) {
                Admission::Queue => None,
                Admission::Mark if flow % 2 == 1 => Some(Outcome::Marked),
                Admission::Mark => Some(Outcome::Early),
                Admission::Drop(outcome) => Some(outcome),
            };
            outcome.inspect(|&it| self.old.settle(now, &packet, it));
            if matches!(outcome, None | Some(Outcome::Marked)) {
                lanes[usize::from(self.old.pushed(1500, 1) == Lane::Second)] += 1;
            }
            assert_eq!(self.new.enqueue(&packet), outcome, "{} {step}", L::KIND.name);
            if let Some(packet) = (step % 10 != 0).then(|| self.new.dequeue()).flatten() {
                let lane = self.old.next_lane().unwrap();
                assert_eq!(lane == Lane::Second, packet.fifo == aqm::engine::FifoId::SECOND);
                self.old.charge(now, 1500, 1);
                self.old.sent(lane, 1500, 1);
            }
            if step % 100 == 0 {
                each_100_ms(self);
            }
        }
        assert_eq!(lanes[1] != 0, self.old.settings().flag(&green::TWO_QUEUES) && L::TWO_LANES);
        let (old, new) = (self.old.stats(self.new.now), self.new.engine.stats(self.new.now));
        for (key, value) in old.iter() {
            let is_memory = [MEMORY.attribute, QUEUED_MEMORY.attribute].contains(&key);
            assert!(is_memory || new.get(key) == Some(value), "{} {key}", L::KIND.name);
        }
        assert!(old.iter().count() > 11 && self.new.stat(&EARLY_DROPS) > 50);
        for option in L::KIND.options().filter(|it| it.name != "express" && it.name != "diffserv") {
            let [old, new] = [self.old.options(), self.new.engine.options()];
            assert_eq!(old.get(option.attribute), new.get(option.attribute), "{}", option.name);
        }
    }
}

#[test]
fn a_bare_discipline_has_a_modules_verdicts_statistics_and_options() {
    let paper = [RATE, (&PRESET, 1), (&LIMIT, 100)];
    Twins::<aqm::purple::Purple<TestHeap>, Purple>::new(&[RATE]).agree(|_| ());
    Twins::<OldTwoRegion, TwoRegion>::new(&paper).agree(|_| ());
    Twins::<aqm::fifa::Fifa<TestHeap>, Fifa>::new(&paper).agree(|_| ());
    let mut twins = Twins::<OldGreen, Green>::new(&[RATE, (&green::TWO_QUEUES, 1)]);
    twins.change(&table(&[Prefix { address: mapped(4), length: 127, value: 70_000 }]));
    twins.agree(|_| ());
}

#[test]
fn an_edge_takes_its_table_and_its_agents_reports() {
    let mut twins = Twins::<aqm::eaqm::Edge<TestHeap>, Edge>::new(&[(&PRESET, 1)]);
    let [before] = values(twins.old.stats(START), [&MEMORY]);
    let held = ALLOCATED.get();
    twins.change(&table(&[Prefix { address: mapped(0), length: 112, value: 0 }]));
    let [after] = values(twins.old.stats(START), [&MEMORY]);
    assert_eq!(2 * (after - before), (ALLOCATED.get() - held) as u64);
    twins.agree(|it| {
        let measurement = Measurement::Answered { rtt: 140_000, queue_delay: 100_000 };
        it.change(&eaqm::batch(1, measurement));
    });
    let (law, now) = (twins.old.law(), twins.new.now);
    assert_eq!(law.entry_count(), 1);
    assert!(law.entry(now, 0).unwrap().iter().eq(twins.new.entries().next().unwrap().iter()));
}

#[test]
fn a_gso_packets_first_signal_falls_on_the_same_segment_as_in_a_module() {
    let mut twins = Twins::<OldGreen, Green>::new(&[RATE, (&PRESET, 1), (&SPLIT_GSO, 0)]);
    let mut signalled = 0;
    for step in 0..3000 {
        let now = twins.new.now + Nanos::millis(4);
        let mut whole = Packet { length: 6000, socket_rtt: 50_000, ..data(step % 5, step * 5792) };
        whole.headers.payload *= 4;
        let old = twins.old.admit_segments(now, whole, 4, 0);
        let new = twins.new.engine.offer(now, &whole, aqm::engine::Size::new(6000, 4, 0), 0);
        assert_eq!(old, Some((new.segment, new.admission)).filter(|it| it.1 != Admission::Queue));
        twins.new.now = now;
        signalled += u32::from(old.is_some_and(|it| it.0 != 0));
    }
    assert!((30..2000).contains(&signalled), "{signalled}");
}

#[test]
fn a_contradiction_is_refused() {
    let payload = options(&[(&aqm_proto::fifa::RED_MIN, 30), (&aqm_proto::fifa::RED_MAX, 10)]);
    type Old = aqm::fifa::Fifa<TestHeap>;
    assert!(Change::<Old>::new(None, &mut Upload::default(), &payload).is_err());
}

#[test]
fn a_discipline_counts_and_charges_what_it_is_told() {
    let mut it = discipline::<OldTwoRegion>(&[RATE]);
    it.count(Outcome::Marked, 3);
    it.count_split();
    it.settle(START, &udp(1, 1500), Outcome::Guard);
    assert_eq!(values(it.stats(START), [&ECN_MARKS, &GSO_SPLITS, &GUARD_DROPS]), [3, 1, 1]);
    it.charge(START, 3000, 2);
    assert_within((it.departure_time().unwrap() - START).0 as f64, 2e6, 1e-4);
    assert_eq!(discipline::<OldTwoRegion>(&[]).departure_time(), None);
    assert_eq!(it.link().rate.0, RATE.1);
    assert!(!it.is_framed() && discipline::<OldTwoRegion>(&[RATE, (&FRAMING, 1)]).is_framed());
    for split in [false, true] {
        let it = discipline::<OldTwoRegion>(&[RATE, (&SPLIT_GSO, split.into())]);
        assert_eq!([it.may_split(), it.must_split(3000)], [split; 2]);
    }
}

#[test]
fn held_packets_and_earlier_segments_count_toward_the_limit() {
    let mut it = discipline::<OldTwoRegion>(&[(&CAPACITY, 1 << 30), (&LIMIT, 6)]);
    let full = Admission::Drop(Outcome::Overflow);
    let whole = |segments: u32| Packet { length: 1500 * segments, ..data(1, 0) };
    assert_eq!(it.admit_segments(START, whole(4), 4, 2), None);
    assert_eq!(it.admit_segments(START, whole(5), 5, 2), Some((4, full)));
    assert_eq!(it.admit(START, &whole(1), Backlog { packets: 6, ..Backlog::default() }), full);
    let lanes = [(); 4].map(|()| it.pushed(1500, 1));
    assert_eq!([1, 2].map(|held| it.fits(1500, held)), [true, false]);
    assert_eq!([2, 3].map(|held| it.is_over_limit(held)), [false, true]);
    it.removed(lanes[0], 1500, 1);
    assert!(it.fits(1500, 2) && it.next_lane() == Some(Lane::Main));
    it.reset();
    assert_eq!(it.next_lane(), None);
}

#[test]
fn a_full_scheduler_names_the_longest_flow_and_a_reset_hands_back_every_packet() {
    let mut it = scheduler::<OldGreen>(&[RATE, (&LIMIT, 10)]);
    assert!(it.rearmost().is_none() && !it.has_express_packet());
    let lines = [(); 10].map(|()| push(&mut it, &udp(1, 1500)));
    let longest = lines[9];
    assert_eq!((lines[0], it.next_line()), (Line::EXPRESS, Some(Line::EXPRESS)));
    assert!(it.has_express_packet() && *it.packets(Line::SECOND) == 0);
    assert_eq!(*it.packets(Line::EXPRESS) + *it.packets(longest), 10);
    let late = it.admit(&Offer::plain(START, &udp(2, 1500)));
    assert_eq!(late, Admission::Drop(Outcome::Overflow));
    assert_eq!([it.victim(), it.rearmost()], [Some(longest); 2]);
    *it.packets(longest) -= 1;
    it.dropped(longest, 1500, 1);
    assert!(it.discipline().fits(1500, 0));
    assert_eq!(values(it.stats(START), [&TAIL_DROPS]), [1]);
    let mut purged = 0;
    it.reset(|count| purged += std::mem::take(count));
    assert_eq!((purged, it.next_line()), (9, None));
}

#[test]
fn a_scheduler_reads_only_what_its_law_needs() {
    let mut it = scheduler::<OldTwoRegion>(&[(&CAPACITY, 1 << 30), (&LIMIT, 2)]);
    assert!(!it.reads_headers() && it.discipline().law().is_at_rest() && it.admit_unseen());
    it.push(1500, 1);
    assert!(!it.admit_unseen());
    assert_eq!(it.admit_unread(START, 1500), Admission::Queue);
    it.push(1500, 1);
    assert_eq!(it.admit_unread(START, 1500), Admission::Drop(Outcome::Overflow));
    let mut it = scheduler::<OldGreen>(&[RATE]);
    assert!(it.reads_headers() && !it.discipline().law().is_at_rest() && !it.admit_unseen());
    it.set_frame(9014);
    assert_eq!(it.discipline().link().frame, 9014);
    it.charge(START, 1500, 1, Frames::default());
    assert_within((it.discipline().departure_time().unwrap() - START).0 as f64, 1e6, 1e-4);
}

/// Passes every packet, with a token, and writes down what it hears.
struct Witness(Vec<String>);

impl Law for Witness {
    type Heap = TestHeap;
    type Row = ();
    const KIND: &'static Kind = &green::KIND;

    fn new(_: &Settings, _: &Seed, _: Nanos) -> Result<Self, Refusal> {
        Ok(Self(Vec::new()))
    }

    fn configure(&mut self, _: &Settings, _: &Link) {}

    fn setpoint(&self) -> u64 {
        30_000
    }

    fn arrive(&mut self, arrival: &Arrival<'_>, _: &mut Random) -> Verdict {
        let [delay, wait] = [arrival.delay(), arrival.wait()].map(|it| it.as_micros());
        self.0.push(format!("{delay} {wait} {:?}", arrival.origin.behind_nat()));
        Verdict::Pass
    }

    fn booking(&self) -> Booking {
        Booking { token: 7, ..Booking::PLAIN }
    }

    fn settle(&mut self, _: &Arrival<'_>, outcome: Outcome) {
        self.0.push(format!("{outcome:?}"));
    }

    fn departed(&mut self, now: Nanos, token: u16) {
        self.0.push(format!("{token} at {}", now.0));
    }

    fn stats(&self, _: Nanos, _: &mut Record) {}
}

struct Masqueraded;

impl aqm::Origin for Masqueraded {
    fn behind_nat(&self) -> Option<[u128; 2]> {
        Some([3, 4])
    }
}

#[test]
fn a_law_hears_of_the_queue_the_hosts_the_outcome_and_the_departure() {
    let mut it = scheduler::<Witness>(&[(&BANDWIDTH, 1_000_000), (&EXPRESS, 0)]);
    let packet = udp(1, 1500);
    push(&mut it, &packet);
    it.admit(&Offer { origin: &Masqueraded, ..Offer::plain(START, &packet) });
    it.discipline_mut().settle(START, &packet, Outcome::Marked);
    let token = it.push(1500, 1).2;
    it.departed(Nanos(9), token);
    assert_eq!(it.discipline().law().0, ["0 0 None", "1500 1500 Some([3, 4])", "Marked", "7 at 9"]);
}

#[test]
fn a_law_that_says_nothing_has_no_tables_and_one_lane() {
    let Bare(it) = bare::<Stranger>(&options(&[RATE]));
    let law = it.law();
    assert_eq!((law.table_bytes(), law.entry_count(), law.lane_shares()), (0, 0, (1, 1)));
    assert!(law.entry(START, 0).is_none() && !law.is_at_rest() && law.lane() == Lane::Main);
    assert!(Stranger(Booking::PLAIN).table().is_none());
}

// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The traffic that is played, and the qdiscs that meet it.

use crate::common::{Edge, Fifa, Green, Purple, TwoRegion};
use crate::port::{play, Situation};
use crate::traffic::{Group, Load, RENO};
use aqm::laws::Controller;

const CALL: Group = Group { load: Load::Bursts(20_000, 1, 200), ..RENO };
const VIDEO: Group = Group { load: Load::Bursts(33_000, 3, 1200), host: 1, ..RENO };
const ACKS: Group = Group { load: Load::Acks(3000), ..RENO };
const MARKED: Group = Group { ecn: 2, ..RENO };
const SCALABLE: Group = Group { load: Load::Scalable, ecn: 1, rtt: [20, 5], ..RENO };

fn traffic(name: &'static str, mbit: u64, millis: u64, groups: &[Group]) -> Situation {
    let (mbit, words) = (vec![(0, mbit)], vec![(0, "")]);
    Situation { name, millis, groups: groups.into(), mbit, words, queues: 0, player: play::<Green> }
}

impl Situation {
    fn under<C: Controller>(&self, words: &'static str) -> Self {
        let mut it = Self { player: play::<C>, ..self.clone() };
        it.words[0].1 = words;
        it
    }

    fn on(self, queues: usize) -> Self {
        Self { queues, ..self }
    }
}

fn home() -> Situation {
    let page =
        |start| Group { count: 8, rtt: [20, 3], start: [start, 2], packets: 30, host: 2, ..RENO };
    let key_frames = Group { load: Load::Bursts(2_000_000, 40, 1200), host: 1, ..RENO };
    let late = Group { start: [7000, 0], stop: 10_000, socket: true, ..MARKED };
    let overeager =
        Group { load: Load::Bursts(4000, 1, 1400), start: [4000, 0], stop: 6500, ..RENO };
    let groups = [
        Group { count: 2, ..RENO },
        CALL,
        VIDEO,
        key_frames,
        ACKS,
        page(3000),
        page(9000),
        late,
        overeager,
    ];
    traffic("a home", 6, 12_000, &groups)
}

fn round_trips() -> Situation {
    let spread = Group { count: 3, rtt: [10, 90], ..RENO };
    let groups = [
        Group { alias: false, ..spread },
        Group { ecn: 2, host: 1, ..spread },
        Group { socket: true, stop: 7000, ..spread },
        Group { label: true, ecn: 2, rtt: [30, 600], host: 2, ..spread },
        CALL,
    ];
    traffic("many round trips", 5, 14_000, &groups)
}

fn crowd() -> Situation {
    let many = Group { count: 30, rtt: [20, 4], start: [0, 20], ..RENO };
    traffic("a crowd", 4, 12_000, &[many, Group { ecn: 2, stop: 8000, ..many }, CALL])
}

fn deaf() -> Situation {
    let flood = Group { load: Load::Bursts(2500, 1, 1500), start: [2000, 0], stop: 6000, ..RENO };
    let groups = [
        flood,
        Group { ecn: 2, start: [5000, 0], stop: 9000, ..flood },
        Group { load: Load::Deaf, ..MARKED },
        Group { load: Load::Scalable, rtt: [15, 0], ..MARKED },
        RENO,
        CALL,
    ];
    traffic("senders that do not listen", 4, 14_000, &groups)
}

fn spray() -> Situation {
    let large = Group { load: Load::Spray(2000, 1, 1000), start: [1000, 0], stop: 4500, ..RENO };
    let small =
        Group { load: Load::Spray(1000, 1, 300), start: [4000, 0], stop: 6000, dscp: 46, ..RENO };
    let bulk = Group { count: 7, rtt: [20, 9], dscp: 8, ..RENO };
    traffic(
        "new ports",
        3,
        8000,
        &[large, small, Group { dscp: 0, ..small }, bulk, Group { dscp: 0, ..bulk }, CALL],
    )
}

fn classes() -> Situation {
    let class = |dscp, start, stop| Group { count: 2, dscp, start: [start, 50], stop, ..RENO };
    let groups = [
        class(0, 0, 6000),
        class(8, 500, 9000),
        class(34, 1500, 7000),
        class(46, 3000, 5000),
        Group { mark: 0x20, ..class(1, 2000, 8000) },
        Group { dscp: 46, ..CALL },
        Group { dscp: 45, ..VIDEO },
        Group { classid: 0x2_0003, count: 2, ..RENO },
    ];
    traffic("classes", 8, 9000, &groups)
}

fn offloads() -> Situation {
    let bulk = Group { count: 3, rtt: [3, 2], start: [0, 5], segments: 30, ..RENO };
    let call = Group { start: [300, 0], stop: 600, ..CALL };
    traffic("offloads", 120, 1600, &[bulk, Group { ecn: 2, segments: 8, ..bulk }, call])
}

pub fn all() -> Vec<Situation> {
    const RATE: &str = "bandwidth rate";
    const PAPER: &str = "bandwidth rate preset 1";
    const FIFO: &str = "bandwidth rate rounds 0";
    let l4s = traffic(
        "L4S",
        10,
        6000,
        &[Group { count: 2, ..SCALABLE }, Group { start: [2000, 0], ..MARKED }],
    );
    let lone = traffic("a lone flow", 8, 16_000, &[Group { rtt: [250, 0], ..RENO }]);
    let dctcp = traffic("DCTCP alone", 5, 10_000, &[Group { ecn: 2, ..SCALABLE }]);
    let slots = traffic("ACKs in slots", 10, 8000, &[Group { slot: 30, rtt: [60, 0], ..RENO }]);
    let pause =
        [Group { count: 4, stop: 2000, ..MARKED }, Group { count: 4, start: [9000, 9], ..RENO }];
    let pause = traffic("a pause", 5, 12_000, &pause);
    let fast = Group { count: 6, rtt: [1, 1], start: [0, 1], ..RENO };
    let fast = traffic(
        "a fast link",
        600,
        200,
        &[fast, Group { load: Load::Bursts(500, 1, 200), ..RENO }],
    );
    let steps = Situation {
        name: "a parent that lends",
        mbit: vec![(0, 5), (4000, 2), (8000, 9)],
        ..round_trips()
    };
    let words = [
        (2000, "flows 16"),
        (3000, "rounds 0"),
        (4000, "flows 600 bandwidth 400000"),
        (5000, "rounds 1 diffserv 3"),
        (6000, "limit 10 hosts 3"),
        (7000, "limit 200 express 0 diffserv 0 flows 20"),
        (8000, "preset 1"),
    ];
    let changes =
        Situation { name: "changes", words: [&[(0, "")], &words[..]].concat(), ..classes() };
    let outsider = Group { count: 2, outside: true, start: [8000, 0], stop: 25_000, ..RENO };
    let core = traffic(
        "a shared core",
        3,
        48_000,
        &[Group { count: 5, rtt: [40, 0], ..RENO }, outsider, CALL],
    );

    let mut all = Vec::new();
    for it in [home(), round_trips(), deaf(), crowd(), offloads(), pause] {
        all.extend([it.under::<Green>(RATE), it.under::<Purple>(RATE), it.under::<Fifa>(FIFO)]);
        all.extend([it.under::<TwoRegion>(RATE), it.under::<Fifa>(RATE).on(3)]);
    }
    all.extend(
        [spray(), classes(), l4s.clone(), lone.clone(), dctcp, slots, changes.clone()]
            .map(|it| it.under::<Green>(RATE)),
    );
    all.extend([classes(), changes, fast.clone(), deaf()].map(|it| it.under::<Green>(RATE).on(4)));
    all.extend([
        home().under::<Green>("bandwidth rate hosts 1 ingress 1 overhead 40 framing 1"),
        home().under::<Fifa>("bandwidth rate base 2 hosts 3 limit 60"),
        home().under::<Green>("bandwidth rate hosts 3").on(2),
        home().under::<Edge>(""),
        round_trips().under::<Green>(PAPER),
        round_trips().under::<Green>(PAPER).on(2),
        round_trips().under::<Green>("bandwidth rate twoqueue 1 rtt-source 2"),
        round_trips().under::<Green>(FIFO),
        round_trips().under::<Fifa>(PAPER),
        round_trips().under::<Fifa>("bandwidth rate base 0"),
        round_trips().under::<Purple>(PAPER),
        round_trips().under::<TwoRegion>(PAPER),
        round_trips().under::<Edge>("preset 1"),
        steps.under::<Green>(""),
        steps.under::<Fifa>("capacity rate base 2 rounds 0"),
        steps.under::<TwoRegion>("express 1 estimator 2"),
        crowd().under::<Fifa>("bandwidth rate ingress 1 flows 32"),
        spray().under::<Green>("bandwidth rate flows 16 memlimit 150000"),
        spray().under::<Fifa>("bandwidth rate flows 16 rounds 0"),
        spray().under::<Purple>("bandwidth rate limit 40"),
        classes().under::<Fifa>("capacity rate diffserv 2 fwmark 240 wash 1 hosts 2"),
        classes().under::<Green>("bandwidth rate diffserv 4 hosts 4"),
        l4s.under::<Fifa>("bandwidth rate ce_threshold 3000"),
        lone.under::<Fifa>(RATE),
        lone.under::<Green>(FIFO),
        offloads().under::<Green>("bandwidth rate preset 1 limit 200"),
        offloads().under::<Edge>(""),
        fast.under::<Green>("capacity rate"),
        fast.under::<Purple>("capacity rate"),
        core.under::<Edge>(""),
    ]);
    all
}

// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The packets that an edge spares.

use super::*;
use aqm_proto::eaqm_edge::aggregate::FLOW_RATE;
use aqm_proto::eaqm_edge::{SLOPE, SPARE};
use common::eaqm::Ingress;
use common::udp;

/// The percentages that are dropped of 20 flows of 40 packets a second, and of one more stream, which
/// sends a packet every so many milliseconds; and the typical flow's rate. The probability nears 0.3.
fn losses(options: Options<'_>, packet: Packet<'_>, gap: u32) -> ([u32; 2], u64) {
    let mut edge = Ingress::new(&[options, &[(&SLOPE, 10 * ONE)]].concat());
    let mut tallies = [[0; 2]; 2];
    for step in 0..60_000 {
        let now = edge.queue.now + Nanos::millis(1);
        if step % 100 == 0 {
            edge.probe(0.05, 0.03);
        }
        edge.queue.now = now;
        let bulk = (step % 25 < 20).then(|| data(100 + step % 25, step));
        for (packet, tally) in [bulk, (step % gap == 0).then_some(packet)].iter().zip(&mut tallies)
        {
            let Some(packet) = packet else { continue };
            edge.queue.enqueue(packet);
            let is_lost = edge.queue.dequeue().is_none();
            *tally =
                if step < 10_000 { [0; 2] } else { [tally[0] + u32::from(is_lost), tally[1] + 1] };
        }
    }
    (tallies.map(|[lost, all]| 100 * lost / all), edge.stat(&FLOW_RATE))
}

fn ack() -> Packet<'static> {
    let mut packet = data(1, 0);
    (packet.length, packet.headers.payload) = (66, 0);
    packet
}

#[test]
fn calls_acks_and_sparse_packets_lose_nothing_and_the_rest_no_more_for_it() {
    for (packet, gap) in
        [(udp(1, 214), 20), (udp(1, 100), 6), (ack(), 1), (udp(1, 1400), 400), (data(1, 0), 400)]
    {
        let ([bulk, light], flow_rate) = losses(&[], packet, gap);
        assert!((27..=30).contains(&bulk) && light == 0, "{bulk} {light} at {gap} ms");
        assert!((20..45).contains(&flow_rate), "{flow_rate} at {gap} ms");
    }
}

#[test]
fn a_flood_of_small_packets_and_a_slowish_transfer_are_not_light() {
    for (packet, gap) in [(udp(1, 100), 3), (data(1, 0), 53)] {
        assert!(losses(&[], packet, gap).0[1] > 15, "at {gap} ms");
    }
}

#[test]
fn the_paper_spares_nothing() {
    for options in [&[PAPER][..], &[(&SPARE, 0)]] {
        for (packet, gap) in [(udp(1, 214), 20), (ack(), 7), (data(1, 0), 400)] {
            assert!(losses(options, packet, gap).0[1] > 15, "at {gap} ms");
        }
    }
}

// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The time that a qdisc takes for a packet, with a standing queue and no timer.
//!
//! Packets go round a veth pair as fast as the CPU can move them. Its ring holds 256, and stops the
//! device when it is full, so the rest wait in the qdisc.

use super::Choice;
use crate::guest::shell::{pipe, run};
use crate::report::table::Table;
use anyhow::{ensure, Context, Result};
use aqmtc::netlink::Client;
use aqmtc::qdisc::Selector;
use nix::sys::socket::{setsockopt, sockopt};
use std::fs::File;
use std::net::UdpSocket;
use std::os::unix::fs::FileExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

const RED: &str = "limit 9m min 1m max 3m avpkt 1400 burst 800 bandwidth 10gbit ecn";
const QDISCS: [&str; 9] =
    ["pfifo", "red", "fq_codel", "cake", "2rred", "purple", "green", "fifa", "eaqm_edge"];
const FLOWS: usize = 32;
const PACKETS: usize = 28 * FLOWS;
const PAYLOAD: usize = 1400;
const ROUND: Duration = Duration::from_millis(10);

struct Circuit {
    number: usize,
    /// Being connected, they give their packets a hash.
    sockets: Vec<UdpSocket>,
    sent: File,
}

impl Circuit {
    fn new(number: usize, qdisc: &str) -> Result<Self> {
        let commands = format!(
            "link add a{number} type veth peer name b{number}
            link set a{number} addrgenmode none arp off up
            link set b{number} addrgenmode none up
            address add 10.9.{number}.1/24 dev a{number}"
        );
        pipe(&["ip", "-batch", "-"], &commands)?;
        // Only then does veth use its ring.
        run(&format!("ethtool -K a{number} tso off tx-udp-segmentation off"))?;
        run(&format!("ethtool -K b{number} gro on"))?;
        // A round is too short for ours to learn the rate.
        let rate = aqmtc::options::kind_named(qdisc).map_or("", |_| "capacity 10gbit");
        let options = if qdisc == "red" { RED } else { rate };
        run(&format!("tc qdisc add dev a{number} root {qdisc} {options}"))?;
        run(&format!("tc qdisc add dev b{number} ingress"))?;
        run(&format!("tc filter add dev b{number} ingress matchall action mirred egress redirect dev a{number}"))?;
        let connect = |_| {
            let socket = UdpSocket::bind("0.0.0.0:0")?;
            setsockopt(&socket, sockopt::SndBufForce, &(64 << 20))?;
            setsockopt(&socket, sockopt::UdpGsoSegment, &(PAYLOAD as i32))?;
            // Nothing would make up for a drop.
            socket2::SockRef::from(&socket).set_tos_v4(crate::send::ECT_0.into())?;
            socket.connect(format!("10.9.{number}.2:9"))?;
            Ok(socket)
        };
        let sent = File::open(format!("/sys/class/net/a{number}/statistics/tx_packets"))?;
        Ok(Self { number, sockets: (0..FLOWS).map(connect).collect::<Result<_>>()?, sent })
    }

    fn sent(&self) -> Result<u64> {
        let mut text = [0; 24];
        let length = self.sent.read_at(&mut text, 0)?;
        Ok(std::str::from_utf8(&text[..length])?.trim().parse()?)
    }

    /// The nanoseconds of a packet's lap, unless no queue stood.
    fn round(&self, client: &mut Client) -> Result<Option<f64>> {
        let number = self.number;
        let set_mtu = |mtu| std::fs::write(format!("/sys/class/net/b{number}/mtu"), mtu);
        set_mtu("1500")?;
        for socket in &self.sockets {
            socket.send(&[0; PACKETS / FLOWS * PAYLOAD])?;
        }
        sleep(ROUND);
        let (start, before) = (Instant::now(), self.sent()?);
        sleep(ROUND);
        let (laps, time) = (self.sent()? - before, start.elapsed());
        let qdiscs = Selector::device(&format!("a{number}")).find(client)?;
        let stood = qdiscs.first().is_some_and(|it| it.counters.qlen as usize > PACKETS / 3);
        // That ends their laps.
        set_mtu("576")?;
        Ok(stood.then_some(time.as_nanos() as f64 / laps as f64))
    }
}

/// The host disturbs most of the `rounds`, and only ever slows them. So the quickest one counts.
pub(super) fn table(choice: &Choice, rounds: usize) -> Result<Table> {
    let qdiscs: Vec<&str> = QDISCS.into_iter().filter(|it| choice.has_qdisc(it)).collect();
    let circuits = qdiscs.iter().enumerate().map(|(number, it)| Circuit::new(number, it));
    let (circuits, mut client) = (circuits.collect::<Result<Vec<_>>>()?, Client::open()?);
    let mut times = vec![Vec::new(); circuits.len()];
    for index in (0..circuits.len()).cycle().take(rounds * circuits.len()) {
        times[index].extend(circuits[index].round(&mut client)?);
    }
    let head = ["case"].iter().chain(&qdiscs).map(|it| it.to_string()).collect();
    let (mut row, mut baseline) = (vec!["circuit".to_owned()], None);
    for (qdisc, times) in qdiscs.into_iter().zip(times) {
        ensure!(
            times.len() > rounds / 2,
            "a queue stood in {qdisc} in only {} rounds",
            times.len()
        );
        let least = times.into_iter().reduce(f64::min).context("nothing was timed")?;
        let cell = baseline.map_or(format!("{least:.0}"), |it: f64| format!("{:+.0}", least - it));
        baseline.get_or_insert(least);
        row.push(cell);
    }
    Ok(Table { labels: 1, head, rows: vec![row] })
}

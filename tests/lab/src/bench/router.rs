// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Forwards packets from a tap device to a dummy one at a link's rate, and counts all that this takes.
//!
//! The guest's clock counts instructions. Between packets this runs a loop of known length, so all
//! other time is cost, interrupts included.

use super::frames::{Frames, Traffic, FRAME};
use crate::guest::shell::{pipe, run, sysctl};
use crate::send::open_tap;
use anyhow::{Context, Result};
use std::fs::{read_to_string, File};
use std::io::Write;
use std::time::{Duration, Instant};

/// What is sent at once at the start, and then stands in the queue. It is two packets at least.
const STANDING: Duration = Duration::from_millis(4);
const QUERY_INTERVAL: Duration = Duration::from_millis(20);

/// Runs nearly so many instructions, and returns how many.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
fn idle(time: Duration) -> Duration {
    const LAP: u64 = 200;
    let laps = time.as_nanos() as u64 / LAP;
    if laps != 0 {
        // SAFETY: It only counts a register down. The emulator is quickest at `nop`, within one page.
        unsafe {
            std::arch::asm!(".balign 256", "2:", ".fill {nops}, 1, 0x90", "sub {laps}, 1", "jne 2b",
                nops = const LAP - 2, laps = inout(reg) laps => _, options(nomem, nostack));
        }
    }
    Duration::from_nanos(laps * LAP)
}

/// Tells tests/bench/plugin.rs that a measurement begins or ends.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
fn signal_profiler() {
    // SAFETY: This is a long `nop`.
    unsafe {
        std::arch::asm!(".byte 0x0f, 0x1f, 0x80", ".ascii \"aqm!\"", options(nomem, nostack))
    };
}

#[cfg(not(target_arch = "x86_64"))]
fn idle(_time: Duration) -> Duration {
    panic!("instructions are counted only on x86-64")
}

#[cfg(not(target_arch = "x86_64"))]
fn signal_profiler() {}

/// What is sent.
#[derive(Clone, Copy)]
pub struct Load {
    pub traffic: Traffic,
    /// In frames, without what a line adds to them.
    pub mbit: f64,
    /// Whether packets come with `skb->hash`, as from a card with RSS.
    pub hashed: bool,
    /// Whether a light flow sends beside the others.
    pub queries: bool,
}

/// What a segment took.
pub struct Cost {
    pub instructions: f64,
    pub timers: f64,
    /// The part of the time that the CPU was busy, and the part of the load's rate that left.
    pub busy: f64,
    pub carried: f64,
    /// What had not left at the end, as time on the link.
    pub queue: Duration,
    pub segments: usize,
}

pub struct Router {
    tap: File,
}

fn counter(name: &str) -> Result<u64> {
    Ok(read_to_string(format!("/sys/class/net/d0/statistics/{name}"))?.trim().parse()?)
}

fn timer_interrupts() -> Result<u64> {
    let all = read_to_string("/proc/interrupts")?;
    let count = all.split("LOC:").nth(1).and_then(|it| it.split_whitespace().next());
    Ok(count.context("no timer interrupts are counted")?.parse()?)
}

/// The segments that have left, whether or not their packets were split.
fn forwarded(traffic: Traffic) -> Result<f64> {
    let overhead = traffic.overhead() as f64;
    let payload = counter("tx_bytes")? as f64 - overhead * counter("tx_packets")? as f64;
    Ok(payload / (FRAME as f64 - overhead))
}

fn add_sink(queues: u32) -> Result<()> {
    let commands = format!(
        "link add d0 numtxqueues {queues} type dummy
        link set d0 addrgenmode none up
        route add 11.0.0.0/8 dev d0
        route add fd0b::/64 dev d0"
    );
    pipe(&["ip", "-batch", "-"], &commands).map(drop)
}

impl Router {
    /// From `tap0` to `d0`.
    pub fn new() -> Result<Self> {
        for module in ["tun", "dummy numdummies=0", "ifb numifbs=0"] {
            run(&format!("modprobe {module}"))?;
        }
        sysctl("net/ipv4/ip_forward", "1")?;
        sysctl("net/ipv6/conf/all/forwarding", "1")?;
        sysctl("net/core/rps_sock_flow_entries", "16")?;
        let tap = open_tap("tap0")?;
        let commands = "link set tap0 address 02:00:00:00:00:02 addrgenmode none up
            route add 10.9.0.0/24 dev tap0";
        pipe(&["ip", "-batch", "-"], commands)?;
        add_sink(1)?;
        Ok(Self { tap })
    }

    /// Gives `d0` so many transmit queues, and spreads flows over the `busy` first ones by their hashes.
    pub fn spread(&mut self, queues: u32, busy: u32) -> Result<()> {
        run("ip link del d0")?;
        add_sink(queues)?;
        let xps =
            |queue| std::fs::write(format!("/sys/class/net/d0/queues/tx-{queue}/xps_cpus"), "1");
        Ok((0..busy).try_for_each(xps)?)
    }

    /// Sends for the two `periods`, and measures the second.
    pub fn measure(&mut self, load: Load, periods: [Duration; 2]) -> Result<Cost> {
        let Load { traffic, mbit, hashed, queries } = load;
        // Steering by flow makes the kernel hash each packet.
        std::fs::write(
            "/sys/class/net/tap0/queues/rx-0/rps_flow_cnt",
            if hashed { "16" } else { "0" },
        )?;
        let (mut frames, query) = (Frames::new(traffic), traffic.query());
        traffic.openings().try_for_each(|it| self.tap.write_all(&it))?;
        std::thread::sleep(Duration::from_millis(20));

        let segment_time = Duration::from_secs_f64(FRAME as f64 * 8e-6 / mbit).as_nanos() as u64;
        let gap = segment_time * traffic.segments as u64;
        let packets = periods.map(|it| (it.as_nanos() as u64 / gap).max(50));
        let per_query = (QUERY_INTERVAL.as_nanos() as u64 / gap).max(1) as usize;
        let (at_start, mut random) = (forwarded(traffic)?, fastrand::Rng::with_seed(1));
        let start = Instant::now() - STANDING.max(Duration::from_nanos(2 * gap));
        let mut send = |packets: u64| -> Result<Duration> {
            let mut idled = Duration::ZERO;
            for _ in 0..packets {
                self.tap.write_all(frames.next())?;
                if queries && frames.count % per_query == 0 {
                    self.tap.write_all(&query)?;
                }
                // At an even pace, arrivals would keep one phase to the shaper's timer.
                let due = (frames.count as u64 * 2 - 1) * gap / 2 + random.u64(..gap);
                idled += idle(Duration::from_nanos(due).saturating_sub(start.elapsed()));
            }
            Ok(idled)
        };
        send(packets[0])?;
        let before = (timer_interrupts()?, forwarded(traffic)?);
        signal_profiler();
        let begun = Instant::now();
        let idled = send(packets[1])?;
        let time = begun.elapsed();
        signal_profiler();
        let after = (forwarded(traffic)?, timer_interrupts()?);

        let [warming, segments] = packets.map(|it| it as usize * traffic.segments);
        let (busy, queued) = (time - idled, (warming + segments) as f64 - (after.0 - at_start));
        Ok(Cost {
            instructions: busy.as_nanos() as f64 / segments as f64,
            timers: (after.1 - before.0) as f64 / segments as f64,
            busy: busy.div_duration_f64(time),
            carried: (after.0 - before.1) * segment_time as f64 / time.as_nanos() as f64,
            queue: Duration::from_nanos(segment_time).mul_f64(queued.max(0.0)),
            segments,
        })
    }
}

// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Builds a scenario's network out of namespaces and veth pairs.
//!
//! ```text
//! sender0 - [ingress0] - router0 = router1 - [egress0] - receiver0
//! ```
//!
//! In a home, the hosts at router0 are behind one more node, which does NAT toward it over a VLAN.
//! A device is named after the node at its other end. Each flow has its own address at the receiver,
//! and its whole RTT is a delay on the way back, on the hop that enters the routers.

use super::port::Port;
use super::shell::{inside, pipe, run, sysctl};
use crate::scenario::{spec, Control, Ecn, Group, Job, Load, Rates, Tunnel};
use anyhow::Result;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub const HOME: &str = "home";

pub struct Network<'a> {
    job: &'a Job,
    /// Every node but router0 has a wire to the node before it in this tree: (child, parent).
    wires: Vec<(String, String)>,
    pub bottlenecks: Vec<Port>,
    /// By group.
    pub edges: BTreeMap<usize, Port>,
}

pub fn sender(group: usize) -> String {
    format!("sender{group}")
}

pub fn receiver(group: usize) -> String {
    format!("receiver{group}")
}

pub fn router(index: usize) -> String {
    format!("router{index}")
}

impl<'a> Network<'a> {
    /// 10.NET.HOST, or fd00:NET::HOST.
    fn address(&self, net: usize, host: usize) -> IpAddr {
        match self.job.setup.ipv6 {
            true => Ipv6Addr::new(0xfd00, net as u16, 0, 0, 0, 0, 0, host as u16).into(),
            false => Ipv4Addr::from((10 << 24) + ((net as u32) << 16) + host as u32).into(),
        }
    }

    fn subnet(&self, net: usize) -> String {
        format!("{}/{}", self.address(net, 0), if self.job.setup.ipv6 { 64 } else { 16 })
    }

    /// Nets below 32 are the groups' flows; wires follow.
    fn wire_net(&self, child: &str) -> usize {
        32 + self.wires.iter().position(|wire| wire.0 == child).unwrap_or(0)
    }

    pub fn flow_address(&self, group: usize, flow: usize) -> IpAddr {
        self.address(group, flow + 1)
    }

    pub fn flow_subnet(&self, group: usize) -> String {
        self.subnet(group)
    }

    /// A node's address on the wire toward the routers.
    pub fn node_address(&self, node: &str) -> IpAddr {
        self.address(self.wire_net(node), 2)
    }

    fn parent(&self, node: &str) -> Option<&str> {
        self.wires.iter().find(|wire| wire.0 == node).map(|wire| &wire.1[..])
    }

    /// The node whose address the packets of `node` have at the routers.
    pub fn outer_node(&self, node: &str) -> String {
        self.parent(node).filter(|&parent| parent == HOME).unwrap_or(node).into()
    }

    pub fn nodes(&self) -> Vec<String> {
        [router(0)].into_iter().chain(self.wires.iter().map(|wire| wire.0.clone())).collect()
    }

    pub fn build(job: &'a Job) -> Result<Self> {
        let mut wires: Vec<_> =
            (0..job.setup.links.len()).map(|link| (router(link + 1), router(link))).collect();
        wires.extend(job.setup.home.then(|| (HOME.into(), router(0))));
        for (index, group) in job.setup.groups.iter().enumerate() {
            for (host, edge, end) in
                [(sender(index), "ingress", group.from), (receiver(index), "egress", group.to)]
            {
                let mut parent =
                    if job.setup.home && end.0 == 0 { HOME.into() } else { router(end.0) };
                if job.contender.edge.is_some() && !group.outside {
                    wires.push((format!("{edge}{index}"), parent));
                    parent = format!("{edge}{index}");
                }
                wires.push((host, parent));
            }
        }
        let mut network = Self { job, wires, bottlenecks: Vec::new(), edges: BTreeMap::new() };
        network.connect()?;
        network.write_rtt_tables()?;
        for (index, group) in job.setup.groups.iter().enumerate() {
            network.configure_hosts(index, group)?;
            network.add_delays(index, group)?;
            network.add_tunnel(index, group)?;
        }
        network.attach_qdiscs()?;
        network.impair_links()?;
        network.set_up_home()?;
        Ok(network)
    }

    fn connect(&self) -> Result<()> {
        let mut all = String::new();
        let mut each: BTreeMap<&str, String> = BTreeMap::new();
        for node in self.nodes() {
            writeln!(all, "netns add {node}")?;
        }
        let (mtu, length) =
            (self.job.setup.mtu, if self.job.setup.ipv6 { "64 nodad" } else { "16" });
        for (child, parent) in &self.wires {
            let net = self.wire_net(child);
            let mac = |host: usize| format!("02:00:00:00:{net:02x}:{host:02x}");
            let [near, far] = if child == HOME { ["line"; 2] } else { [&parent[..], child] };
            let link = self.job.setup.links.iter().zip(1..).find(|it| *child == router(it.1));
            let queues = link.and_then(|it| it.0.queues);
            let queues =
                queues.map_or(String::new(), |it| format!("numtxqueues {0} numrxqueues {0}", it.0));
            writeln!(
                all,
                "link add {near} netns {child} address {} mtu {mtu} {queues} type veth peer name {far} netns {parent} address {} mtu {mtu} {queues}",
                mac(2),
                mac(1)
            )?;
            // Fixed neighbours: a first ARP exchange would lengthen the first handshakes.
            for (node, device, own, other) in [(child, parent, 2, 1), (parent, child, 1, 2)] {
                let script = each.entry(node).or_insert("link set lo up\n".into());
                if child == HOME {
                    writeln!(script, "link set line addrgenmode none\nlink set line up")?;
                    writeln!(script, "link add link line name {device} type vlan id 7")?;
                }
                writeln!(
                    script,
                    "link set {device} addrgenmode none\nlink set {device} txqueuelen 1000 up"
                )?;
                writeln!(script, "address add {}/{length} dev {device}", self.address(net, own))?;
                writeln!(
                    script,
                    "neighbour add {} lladdr {} dev {device}",
                    self.address(net, other),
                    mac(other)
                )?;
            }
            writeln!(
                each.entry(child).or_default(),
                "route add default via {}",
                self.address(net, 1)
            )?;
        }
        let wire_nets =
            self.wires.iter().map(|(child, parent)| (self.wire_net(child), parent.clone()));
        for (net, owner) in
            wire_nets.chain((0..self.job.setup.groups.len()).map(|group| (group, receiver(group))))
        {
            let mut below = &owner[..];
            while let Some(node) = self.parent(below) {
                writeln!(
                    each.entry(node).or_default(),
                    "route add {} via {}",
                    self.subnet(net),
                    self.node_address(below)
                )?;
                below = node;
            }
        }
        pipe(&["ip", "-batch", "-"], &all)?;
        for (node, script) in each {
            inside(node, || {
                sysctl("net/ipv4/ip_forward", "1")?;
                sysctl("net/ipv6/conf/all/forwarding", "1")?;
                // Below IPv6's least MTU a device has no IPv6 to configure.
                let lines =
                    script.lines().filter(|line| mtu >= 1280 || !line.contains("addrgenmode"));
                pipe(&["ip", "-batch", "-"], &(lines.collect::<Vec<_>>().join("\n") + "\n"))
            })?;
        }
        Ok(())
    }

    fn configure_hosts(&self, index: usize, group: &Group) -> Result<()> {
        let control = match group.cc {
            Control::Cubic => "cubic",
            Control::Reno => "reno",
            Control::Bbr => "bbr",
            Control::Dctcp => "dctcp",
        };
        if matches!(group.cc, Control::Bbr | Control::Dctcp) {
            run(&format!("modprobe tcp_{control}"))?;
        }
        sysctl(
            "net/ipv4/tcp_allowed_congestion_control",
            &std::fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control")?,
        )?;
        sysctl("net/ipv4/tcp_mem", "600000 600000 600000")?;
        let ecn = match self.job.contender.ecn.unwrap_or(group.ecn) {
            Ecn::Off => "0",
            Ecn::On => "1",
            Ecn::Accurate => "3",
        };
        for node in [sender(index), receiver(index)] {
            inside(&node, || {
                sysctl("net/ipv4/tcp_congestion_control", control)?;
                sysctl("net/ipv4/tcp_ecn", ecn)?;
                // Or a flow whose first SYN is lost would run without ECN.
                sysctl("net/ipv4/tcp_ecn_fallback", "0")?;
                sysctl("net/ipv4/tcp_no_metrics_save", "1")?;
                // No window but the congestion window may limit a flow.
                sysctl("net/ipv4/tcp_rmem", "4096 268435456 268435456")?;
                sysctl("net/ipv4/tcp_wmem", "4096 262144 268435456")?;
                if !self.job.setup.offloads {
                    run(&format!(
                        "ethtool -K {} tso off gso off",
                        self.parent(&node).unwrap_or_default()
                    ))?;
                }
                Ok(())
            })?;
        }
        run(&format!("ip -n {} route add local {} dev lo", receiver(index), self.subnet(index)))?;
        if group.load == Load::Scalable {
            let (node, device) = (sender(index), self.parent(&sender(index)).unwrap_or_default());
            run(&format!(
                "tc -n {node} qdisc add dev {device} root fq limit 1000000 flow_limit 10000"
            ))?;
        }
        if let Some(rate) = group.access {
            let (node, frame) = (sender(index), self.job.setup.mtu + 14);
            let (device, rate) = (self.parent(&node).unwrap_or_default(), String::from(rate));
            run(&format!("tc -n {node} qdisc add dev {device} root fq maxrate {rate} limit 1000000 flow_limit 10000 quantum {frame} initial_quantum {frame}"))?;
            // fq paces whole GSO packets, which an access link would spread out.
            run(&format!("ip -n {node} link set {device} gso_max_segs 2"))?;
        }
        Ok(())
    }

    fn add_delays(&self, index: usize, group: &Group) -> Result<()> {
        let node = if self.job.contender.edge.is_some() && !group.outside {
            format!("egress{index}")
        } else {
            receiver(index)
        };
        let device = self.parent(&node).unwrap_or_default();
        let protocol = if self.job.setup.ipv6 { "ipv6" } else { "ip" };
        // The default class, for probes, has the group's middle RTT.
        let mut script = format!("qdisc add dev {device} root handle 1: htb default 2\n");
        let distinct = if group.rtt.0 == group.rtt.1 || matches!(group.load, Load::Udp { .. }) {
            0
        } else {
            group.count.0
        };
        for (class, flow) in (2..).zip([None].into_iter().chain((0..distinct).map(Some))) {
            let delay = String::from(flow.map_or(group.rtt.at(0.5), |flow| group.rtt_of(flow)));
            writeln!(script, "class add dev {device} parent 1: classid 1:{class:x} htb rate 100gbit burst 100m cburst 100m quantum 60000")?;
            writeln!(script, "qdisc add dev {device} parent 1:{class:x} handle {class:x}: netem delay {delay} limit 1000000")?;
            if let Some(address) = flow.map(|flow| self.flow_address(index, flow)) {
                writeln!(script, "filter add dev {device} parent 1: protocol {protocol} prio 1 flower src_ip {address} classid 1:{class:x}")?;
            }
        }
        pipe(&["tc", "-n", &node, "-batch", "-"], &script).map(drop)
    }

    /// Data goes through the tunnel, and acknowledgements beside it, where their delays are.
    fn add_tunnel(&self, index: usize, group: &Group) -> Result<()> {
        let Some(tunnel) = group.tunnel else { return Ok(()) };
        let kind = if tunnel == Tunnel::Ipip { "ipip" } else { "gre" };
        let ends = [sender(index), receiver(index)];
        let [near, far] = ends.each_ref().map(|node| self.node_address(node));
        for (node, local, remote) in [(&ends[0], near, far), (&ends[1], far, near)] {
            run(&format!(
                "ip -n {node} link add tunnel up type {kind} local {local} remote {remote}"
            ))?;
        }
        if !self.job.setup.offloads {
            run(&format!("ip -n {} link set tunnel gso_max_segs 1", ends[0]))?;
        }
        run(&format!("ip -n {} route add {} dev tunnel src {near}", ends[0], self.subnet(index)))
            .map(drop)
    }

    fn set_up_home(&self) -> Result<()> {
        if !self.job.setup.home {
            return Ok(());
        }
        let wan = router(0);
        let rules = format!(
            "add table inet lab\nadd chain inet lab out {{ type nat hook postrouting priority 100; }}\n\
             add rule inet lab out oifname {wan} masquerade\n"
        );
        inside(HOME, || {
            pipe(&["nft", "-f", "-"], &rules)?;
            let command = self.job.contender.home.as_deref().unwrap_or_default();
            pipe(&["env", &format!("WAN={wan}"), "bash", "-ec", command], "").map(drop)
        })
    }

    /// Three addresses beyond the links that answer pings, and that no flow has.
    pub fn reflectors(&self) -> Vec<String> {
        let far = self.job.setup.groups.iter().position(|group| group.to.0 != 0);
        let addresses = |group: usize| (1..=3).map(move |it| self.address(group, 0xff00 + it));
        far.into_iter().flat_map(addresses).map(|it| it.to_string()).collect()
    }

    /// Jitter, slots and loss act where a link arrives, so that its own qdisc is as without them.
    fn impair_links(&self) -> Result<()> {
        for (index, link) in self.job.setup.links.iter().enumerate() {
            let Some(words) = link.impairments() else { continue };
            for (node, device) in
                [(index, index + 1), (index + 1, index)].map(|it| (router(it.0), router(it.1)))
            {
                let ifb = format!("from-{device}");
                run(&format!("ip -n {node} link add {ifb} up txqueuelen 10000 type ifb"))?;
                let script = format!(
                    "qdisc add dev {ifb} root netem limit 1000000{words}\nqdisc add dev {device} ingress\n\
                     filter add dev {device} ingress matchall action mirred egress redirect dev {ifb}\n"
                );
                pipe(&["tc", "-n", &node, "-batch", "-"], &script)?;
            }
        }
        Ok(())
    }

    fn write_rtt_tables(&self) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(self.job.seed);
        let (mut right, mut wrong) = (String::new(), String::new());
        for (index, group) in self.job.setup.groups.iter().enumerate() {
            for flow in 0..group.count.0 {
                let (address, rtt) =
                    (self.flow_address(index, flow), group.rtt_of(flow).0.max(200));
                writeln!(right, "{address} {rtt}us")?;
                writeln!(
                    wrong,
                    "{address} {}us",
                    (rtt as f64 * (0.5 + 1.5 * random.f64())) as u64
                )?;
            }
        }
        spec::RTT_TABLES
            .iter()
            .zip([right, wrong])
            .try_for_each(|(table, text)| Ok(std::fs::write(table.1, text)?))
    }

    /// Sends the groups that name a transmit queue to it. The kernel's hash spreads the others.
    fn choose_queues(&self, Port { node, device, .. }: &Port) -> Result<()> {
        let protocol = if self.job.setup.ipv6 { "ipv6" } else { "ip" };
        let mut script = String::new();
        for (index, group) in self.job.setup.groups.iter().enumerate() {
            if let Some(queue) = group.queue {
                let (subnet, queue) = (self.subnet(index), queue.0);
                writeln!(script, "filter add dev {device} egress protocol {protocol} flower dst_ip {subnet} action skbedit queue_mapping {queue}")?;
            }
        }
        if !script.is_empty() {
            pipe(
                &["tc", "-n", node, "-batch", "-"],
                &format!("qdisc add dev {device} clsact\n{script}"),
            )?;
        }
        Ok(())
    }

    fn attach_qdiscs(&mut self) -> Result<()> {
        let Job { setup, contender, .. } = self.job;
        let mut used: Vec<(usize, bool)> = setup.groups.iter().flat_map(Group::path).collect();
        used.sort_by_key(|&(link, backward)| (backward, link));
        used.dedup();
        for (link, backward) in used {
            let rates = setup.links[link].rates(backward);
            let rate = rates.0;
            let (node, device) = match (contender.on_sender, backward) {
                (true, _) => (sender(0), router(setup.groups[0].from.0)),
                (false, false) => (router(link), router(link + 1)),
                (false, true) => (router(link + 1), router(link)),
            };
            let neighbour =
                self.address(self.wire_net(&router(link + 1)), if backward { 1 } else { 2 });
            let port = Port { node, device, rates, neighbour };
            let words = spec::expand(&contender.spec, rate, setup.mtu)?;
            port.attach(&words, !spec::shapes(&words))?;
            self.choose_queues(&port)?;
            self.bottlenecks.push(port);
        }
        let Some(edge) = &contender.edge else { return Ok(()) };
        for (index, group) in setup.groups.iter().enumerate().filter(|it| !it.1.outside) {
            let port = Port {
                node: format!("ingress{index}"),
                device: router(group.from.0),
                rates: Rates::default(),
                neighbour: self.address(self.wire_net(&format!("ingress{index}")), 1),
            };
            port.attach(&spec::expand(edge, setup.links[0].rate, setup.mtu)?, false)?;
            self.edges.insert(index, port);
        }
        Ok(())
    }
}

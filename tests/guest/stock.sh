# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What only a distribution's kernel has: taprio, act_ctinfo, flowtables, tracing, and conntrack as a module.

test_taprio_counts_no_more_than_it_holds() {
	sink numtxqueues 2
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	tc qdisc add dev d0 root handle 1: taprio num_tc 1 map 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 queues 2@0 \
		base-time 0 sched-entry S 01 10000000 clockid CLOCK_TAI
	aqmtc qdisc add dev d0 parent 1:1 green capacity 10mbit
	aqmtc qdisc add dev d0 parent 1:2 green capacity 10mbit
	send 10.9.0.2 --count 3 --segments 10
	eventually 10 drained "($OURS | map(.packets) | add) == 30"
}

# our_stack TC_ARGUMENT...: the bytes of our frames in the deepest stack at that command's allocations.
# Together they are about 2 KB; tests/build/run checks each.
our_stack() {
	echo 0 >tracing/stack_max_size
	tc qdisc "$@"
	awk '/\[sch_/ { bytes += $3 } END { print bytes + 0 }' tracing/stack_trace
}

test_configuring_takes_little_stack() {
	sink
	mkdir tracing
	mount -t tracefs tracefs tracing
	# Of the allocators, only the one that our tables come from.
	echo 'kvrealloc*' >tracing/stack_trace_filter
	trap 'sysctl -qw kernel.stack_tracer_enabled=0' EXIT
	sysctl -qw kernel.stack_tracer_enabled=1
	local kind
	for kind in "${KINDS[@]}"; do
		our_stack replace dev d0 root "$kind" express | expect '. > 100 and . < 2560'
		our_stack change dev d0 root "$kind" bandwidth 1gbit | expect '. > 100 and . < 2560'
	done
}

test_nat_works_without_conntrack() {
	if lsmod | grep nf_conntrack; then fail "conntrack is loaded"; fi
	sink
	aqmtc qdisc add dev d0 root green hosts dual-srchost nat
	send 10.9.0.2 --count 10
	has d0 '.packets == 10'
}

test_conntrack_may_be_loaded_later_and_is_let_go_with_the_module() {
	path 0ms
	aqmtc -n r shape dev b download 50mbit fifa
	at a ping -qc 1 10.2.0.2
	masquerade
	local users
	users=$(</sys/module/nf_conntrack/refcnt)
	ip -n a address add 10.1.0.3/24 dev r
	transfer a 10.2.0.2 -B 10.1.0.3 -R -t 60 -b 1M >/dev/null 2>&1 &
	eventually 30 has ifb-b '.flows | any(.dst == "10.1.0.3")' -n r -d
	aqmtc -n r shape dev b off
	eventually 30 rmmod sch_fifa
	expect ". == $users" </sys/module/nf_conntrack/refcnt
	modprobe sch_fifa
}

test_nftables_chains_and_flowtables_that_shaping_affects_are_named() {
	path 0ms
	ip -n r link add link a name vlan type vlan id 7
	at r nft -f - <<-'END'
		table netdev wall {
			chain early { type filter hook ingress devices = { lo, b } priority -500; }
			chain other { type filter hook ingress device a priority 0; }
			chain out { type filter hook egress device b priority 0; }
		}
		table inet wall {
			chain late { type filter hook ingress device b priority 0; }
			chain pre { type filter hook prerouting priority -500; iifname b ip protocol icmp drop; }
			flowtable fast { hook ingress priority 0; devices = { a, b }; }
		}
	END
	aqmtc -n r shape dev b upload 5mbit 2>&1 | diff /dev/null -
	refuses 0 'chain "netdev wall early" are NOT IN FORCE on b*chain "inet wall late"*flowtable "inet wall fast" no longer sees' \
		aqmtc -n r shape dev b download 5mbit
	aqmtc -n r -j doctor | expect 'map(select(.check == "bypass" and (.ok | not))) | length == 3'
	# The remedy that it names works.
	refuses 1 '100% packet loss' at b ping -qc 1 -W 1 10.2.0.1
	refuses 0 'flowtable "inet wall fast" may forward the flows of vlan' aqmtc -n r shape dev vlan upload 5mbit
	refuses 0 'cannot look for nftables chains' at r setpriv --reuid 65534 aqmtc shape dev b
}

test_ctinfo_restores_a_download_s_dscp_under_shape() {
	path 0ms
	at r nft 'add table ip t; add chain ip t c { type filter hook postrouting priority 0; }; add rule ip t c oifname b ct mark set 0xb9000000'
	aqmtc -n r shape dev b download 50mbit diffserv4
	local place voice=0
	for place in 'b ingress pref 1' 'ifb-b parent a92:'; do
		# shellcheck disable=SC2086 # these are words
		tc -n r filter add dev $place matchall action ctinfo dscp 0xfc000000 0x01000000 continue
		aqmtc -n r shape dev b download 40mbit diffserv4 2>&1 | diff - /dev/null
		at a ping -qc 3 -i 0.2 10.2.0.2
		has ifb-b ".classes[3].sent_packets == $((voice += 3))" -n r
		# shellcheck disable=SC2086
		tc -n r filter del dev $place
	done
	tc -n r filter add dev b ingress pref 1 matchall action ctinfo dscp 0xfc000000 0x01000000
	refuses 0 'end its action with "continue"' aqmtc -n r shape dev b
}

test_drops_carry_their_reasons() {
	sink
	mkdir tracing
	mount -t tracefs tracefs tracing
	trap 'echo 0 >tracing/events/qdisc/qdisc_drop/enable' EXIT
	echo 1 >tracing/events/qdisc/qdisc_drop/enable
	aqmtc qdisc add dev d0 root green bandwidth 100kbit limit 5
	send 10.9.0.2 --count 20
	aqmtc qdisc replace dev d0 root fifa bandwidth 1mbit
	send 10.9.0.2 --count 1000 --rate 2mbit
	aqmtc qdisc replace dev d0 root green bandwidth 1mbit
	send 10.9.0.2 --count 2000 --flows 2000 --rate 8mbit
	local reason
	for reason in OVERLIMIT CONGESTED FLOOD_PROTECTION; do grep -m1 "$reason" tracing/trace; done
}

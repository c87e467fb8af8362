# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Real links' packets, and the shaper. These need virtual time.

test_bandwidth_shapes_within_one_percent() {
	sink
	local mbit kind=0
	for mbit in 1 10 100 1000; do
		aqmtc qdisc add dev d0 root "${KINDS[kind++]}" bandwidth "${mbit}mbit" noguard
		aqm-lab send 10.9.0.2 --count 1000000000 --rate "$((mbit * 1100))kbit" --size 1458 --segments $((mbit > 10 ? 20 : 1)) &
		sleep 0.2
		aqmtc -j watch dev d0 interval "$((mbit == 1 ? 4000 : 400))ms" count 1 | expect "(.rate / 125000 / $mbit - 1 | fabs) < 0.01"
		kill $!
		aqmtc qdisc del dev d0 root
	done
}

test_overhead_and_mpu_are_charged() {
	sink
	aqmtc qdisc add dev d0 root eaqm_edge bandwidth 1mbit overhead 100
	aqm-lab send 10.9.0.2 --count 1000000000 --rate 1mbit --size 58 &
	aqmtc -j watch dev d0 interval 2s count 1 | expect '(.rate / 62500 - 1 | fabs) < 0.01'
	aqmtc qdisc change dev d0 root eaqm_edge mpu 250
	aqmtc -j watch dev d0 interval 2s count 1 | expect '(.rate / 50000 - 1 | fabs) < 0.01'
}

test_the_rate_is_learned_and_followed() {
	sink
	tc qdisc add dev d0 root handle 1: htb default 1
	tc class add dev d0 parent 1: classid 1:1 htb rate 2mbit
	aqmtc qdisc add dev d0 parent 1:1 eaqm_edge
	aqm-lab send 10.9.0.2 --count 1000000000 --rate 12mbit &
	sleep 3
	has d0 '(.drain_rate / 250000 - 1 | fabs) < 0.05 and .options.maxbytes == 64 * 1514'
	tc class change dev d0 parent 1: classid 1:1 htb rate 10mbit
	sleep 3
	has d0 '(.drain_rate / 1250000 - 1 | fabs) < 0.05'
}

test_an_unresponsive_sender_cannot_hold_the_queue_at_its_limit() {
	sink
	local kind ecn
	for kind in "${KINDS[@]}"; do
		for ecn in '' --ecn; do
			aqmtc qdisc add dev d0 root "$kind" bandwidth 2mbit limit 200
			aqm-lab send 10.9.0.2 --count 1000000000 --rate 6mbit $ecn &
			sleep 8
			aqmtc -j watch dev d0 interval 200ms count 20 | jq -s . |
				expect '(map(.qlen) | max) < 160 and .[0].tail_drops == .[-1].tail_drops and (map(.rate) | add / length) > 200000'
			kill $!
			aqmtc qdisc del dev d0 root
		done
	done
}

# Overloads green on DEVICE with three ECN flows toward ADDRESS, and reads the wire with FILTER.
flows_are_told_apart_and_marked() {
	local device=$1 address=$2
	# The guard would drop these flows' packets, marked ones too.
	aqmtc qdisc add dev "$device" root green bandwidth 1mbit noguard
	tcpdump -nvvi "$device" -w capture 2>/dev/null &
	sleep 1
	send "$address" --count 400 --rate 1500kbit --flows 3 --ecn "${@:3}"
	has "$device" '(.flows | map(select(.dport == 9)) | length) == 3 and .ecn_marks > 0' -d
	sleep 2
	kill $!
	wait $! || true
	tcpdump -nvvr capture >decoded 2>/dev/null
	local seen
	seen=$(grep -cE '\(tos 0x3,CE|\(class 0x03' decoded)
	has "$device" ".ecn_marks == $seen"
	if grep -q 'bad cksum' decoded; then fail "a mark broke the IP checksum"; fi
	aqmtc qdisc del dev "$device" root
}

test_ipv4_and_ipv6() {
	sink
	ip address add fd09::1/64 dev d0 nodad
	flows_are_told_apart_and_marked d0 10.9.0.2
	flows_are_told_apart_and_marked d0 fd09::2
}

test_vlan_and_qinq() {
	sink
	ip link add link d0 name outer up type vlan proto 802.1ad id 5 reorder_hdr off
	ip link add link outer name inner up type vlan id 6 reorder_hdr off
	ip address add 10.5.0.1/24 dev outer
	ip address add 10.6.0.1/24 dev inner
	flows_are_told_apart_and_marked d0 10.5.0.2
	flows_are_told_apart_and_marked d0 10.6.0.2
}

test_pppoe() {
	sink
	flows_are_told_apart_and_marked d0 10.9.0.2 --pppoe d0
}

test_a_device_without_an_ethernet_header() {
	sink
	ip link add tunnel up type ipip local 10.9.0.1 remote 10.9.0.2
	ip address add 10.7.0.1/24 dev tunnel
	flows_are_told_apart_and_marked tunnel 10.7.0.2
}

test_fragments_form_one_flow() {
	sink
	aqmtc qdisc add dev d0 root green capacity 1gbit
	send 10.9.0.2 --count 10 --size 4000
	has d0 '.packets == 30 and (.flows | length) == 1' -d
}

test_gso_packets_through_ifb() {
	path 20ms
	ip -n r link add ifb up type ifb
	tc -n r qdisc add dev a ingress
	tc -n r filter add dev a ingress matchall action mirred egress redirect dev ifb
	aqmtc -n r qdisc add dev ifb root fifa bandwidth 20mbit
	at a sysctl -qw net.ipv4.tcp_ecn=1
	# netem parts packets from their socket, as a wire would.
	tc -n a qdisc add dev r root netem delay 1ms
	transfer a fd02::2 -t 10 -P 3 -J | expect '.end.sum_received.bits_per_second > 17e6'
	has ifb '.gso_splits > 100 and .ecn_marks > 10 and .rtt_socket == 0 and .rtt_passive > 10000' -n r
	eventually 5 drained true -n r
}

test_a_burst_after_a_quiet_hour_is_controlled() {
	path 50ms
	local kind
	for kind in green fifa purple 2rred; do
		aqmtc -n r qdisc replace dev b root "$kind" bandwidth 10mbit
		at a ping -q -i 10 -c 360 10.2.0.2 >/dev/null
		transfer a 10.2.0.2 -t 12 -P 20 >/dev/null &
		sleep 6
		aqmtc -n r -j watch dev b interval 100ms count 50 | jq -s . |
			expect '(map(.queue_delay) | add / length) < 40000 and .[0].tail_drops == .[-1].tail_drops'
		wait $!
	done
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Shaping on real lines, and under real parents. These need virtual time.

# packets_per_second DEVICE SECONDS: of its root, of any kind.
packets_per_second() {
	local before start
	before=$(tc -s -j qdisc show dev "$1" root) start=$EPOCHREALTIME
	sleep "$2"
	tc -s -j qdisc show dev "$1" root | jq "(.[0].packets - ${before}[0].packets) / ($EPOCHREALTIME - $start)"
}

# drain_time DEVICE ADDRESS PAYLOAD SEGMENTS QDISC...: the seconds from the first to the last of 30 packets.
drain_time() {
	tc qdisc replace dev "$1" root "${@:5}"
	tcpdump -tt --immediate-mode -nqli "$1" -c $((30 / $4)) udp >arrivals 2>log &
	eventually 5 grep -q listening log
	send "$2" --count $((30 / $4)) --size "$3" --segments "$4"
	wait $!
	tc qdisc del dev "$1" root
	awk 'NR == 1 { first = $1 } { last = $1 } END { print last - first }' arrivals
}

# same_as_cake DEVICE ADDRESS PAYLOAD SEGMENTS OPTION...
same_as_cake() {
	local theirs
	theirs=$(drain_time "${@:1:4}" cake bandwidth 1mbit besteffort flowblind rtt 100s no-split-gso "${@:5}")
	drain_time "${@:1:4}" eaqm_edge bandwidth 1mbit noguard no-split-gso "${@:5}" |
		expect "(. / $theirs - 1 | fabs) < 0.01" || fail "with $*, cake takes $theirs s"
}

test_framing_is_charged_as_cake_does() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	ip link add bare up type ipip local 10.9.0.1 remote 10.9.0.2
	ip address add 10.7.0.1/24 dev bare
	local name index=0 sizes=(18 59 72 500 1400)
	for name in raw conservative ethernet 'ethernet ether-vlan' docsis {pppoe,bridged}-ptm pppoa-{vcmux,llc} \
		{pppoe,bridged,ipoa}-{vcmux,llcsnap} 'ipoa-vcmux overhead -4'; do
		# shellcheck disable=SC2086 # a name may be several words
		{
			same_as_cake d0 10.9.0.2 "${sizes[index++ % 5]}" 1 $name
			same_as_cake d0 10.9.0.2 "${sizes[index++ % 5]}" 5 $name
			same_as_cake bare 10.7.0.2 "${sizes[index++ % 5]}" 1 $name
		}
	done
}

test_segments_are_charged_by_the_size_table() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	tc qdisc add dev d0 root handle 1: stab overhead 40 linklayer atm htb default 1
	tc class add dev d0 parent 1: classid 1:1 htb rate 1gbit
	aqmtc qdisc add dev d0 parent 1:1 green capacity 1gbit
	send 10.9.0.2 --count 4 --segments 10 --size 1458
	# 1,540 bytes take 33 cells.
	eventually 5 drained '(map(select(.dev == "d0" and .kind != "pfifo")) | length == 2 and all(.bytes == 40 * 33 * 53))'
}

test_a_change_of_bandwidth_releases_no_packet_early() {
	sink
	aqmtc qdisc add dev d0 root eaqm_edge bandwidth 1mbit
	aqm-lab send 10.9.0.2 --count 1000000000 --rate 2mbit --size 1458 &
	local step
	for ((step = 0; step < 200; step++)); do
		echo "qdisc change dev d0 root eaqm_edge bandwidth $((1000 + step % 2))kbit"
		sleep 0.05
	done | aqmtc -batch - &
	sleep 1
	packets_per_second d0 6 | expect '(. * 1500 / 125000 - 1 | fabs) < 0.01'
}

test_ingress_charges_for_drops_but_a_flood_cannot_stop_the_link() {
	sink
	local offered
	for offered in 2400 20000; do
		aqmtc qdisc add dev d0 root green bandwidth 2mbit ingress
		aqm-lab send 10.9.0.2 --count 1000000000 --rate "${offered}kbit" --size 1458 &
		sleep 4
		packets_per_second d0 3 | expect '(. * 1500 / 250000 * 1.5 - 1 | fabs) < 0.03'
		aqmtc qdisc change dev d0 root green egress
		packets_per_second d0 3 | expect '(. * 1500 / 250000 - 1 | fabs) < 0.01'
		kill $!
		aqmtc qdisc del dev d0 root
	done
}

test_a_tbf_above_keeps_its_rate() {
	sink
	tc -batch - <<-END
		qdisc add dev d0 root handle 1: tbf rate 1mbit burst 3k limit 100k
		qdisc add dev d0 parent 1:1 handle 2: prio
		qdisc add dev d0 parent 2:1 handle 3: green bandwidth 100kbit
		qdisc add dev d0 parent 2:2 handle 4: pfifo limit 100
		filter add dev d0 parent 2: protocol ip u32 match ip dst 10.9.0.2 classid 2:1
	END
	aqm-lab send 10.9.0.2 --count 1000000000 --size 58 --rate 200kbit &
	aqm-lab send 10.9.0.3 --count 1000000000 --size 1458 --rate 5mbit &
	sleep 1
	# 125 small packets, and 75 large ones.
	packets_per_second d0 3 | expect '(. / 200 - 1 | fabs) < 0.03'
}

test_parents_that_take_turns_stay_quiet_and_the_operator_is_warned() {
	sink
	local parent
	dmesg -C
	for parent in drr qfq; do
		tc -batch - <<-END
			qdisc add dev d0 root handle 1: $parent
			class add dev d0 parent 1: classid 1:1 $parent
			filter add dev d0 parent 1: matchall classid 1:1
		END
		tc qdisc add dev d0 parent 1:1 purple bandwidth 1mbit 2>said
		grep -q 'other classes wait' said
		send 10.9.0.2 --count 10
		eventually 5 drained "($OURS | .[0].packets == 10)"
		tc qdisc change dev d0 parent 1:1 purple capacity 1mbit 2>&1 | wc -c | expect '. == 0'
		tc qdisc del dev d0 root
	done
	if dmesg | grep 'non-work-conserving'; then fail "a parent complained"; fi
}

test_the_queue_stays_short_when_the_parent_drains_slower_than_capacity() {
	path 40ms
	tc -n r qdisc add dev b root handle 1: htb default 1
	tc -n r class add dev b parent 1: classid 1:1 htb rate 2mbit quantum 1514
	local kind
	for kind in green fifa purple 2rred; do
		aqmtc -n r qdisc replace dev b parent 1:1 "$kind" capacity 20mbit
		transfer a 10.2.0.2 -t 60 -P 4 -l 16K >/dev/null &
		sleep 10
		# 30 ms are 7,500 bytes. The queue of 2rred swings slowly, so its mean needs 45 s to settle.
		aqmtc -n r -j watch dev b interval 50ms count 900 | jq -sc "$OURS"' |
			{ kind: .[0].kind, backlog: (map(.backlog) | add / length), rate: (map(.drain_rate) | add / length) }' |
			expect '.backlog < 7500 and (.rate / 250000 - 1 | fabs) < 0.1'
		wait $!
	done
}

test_limit_follows_a_larger_mtu() {
	sink
	aqmtc qdisc add dev d0 root eaqm_edge bandwidth 1kbit limit 100 noguard
	ip link set d0 mtu 9000
	send 10.9.0.2 --count 120 --size 8900
	has d0 '.qlen == 100'
}

test_sfb_above_loses_nothing_on_an_idle_link() {
	sink
	tc qdisc add dev d0 root handle 1: sfb
	aqmtc qdisc add dev d0 parent 1:1 green
	send 10.9.0.2 --count 2000 --flows 10 --rate 10mbit
	has d0 '.packets == 2000'
}

test_a_bridged_guest_does_not_pass_for_this_host() {
	bridged_tap
	aqmtc qdisc add dev d0 root eaqm_edge capacity 1gbit
	send 10.9.0.2 --count 20 --port 7479 --tap tap0
	has d0 '.packets == 20 and .probes == 0'
	send 10.9.0.2 --count 5 --port 7479
	has d0 '.probes == 5'
}

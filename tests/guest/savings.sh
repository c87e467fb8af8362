# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What the qdiscs leave undone to save the CPU: timers, splits, and packets that find them empty.

test_the_shaper_sets_few_timers_and_keeps_its_rate() {
	sink
	local row words gap fewest most
	for row in '|130|1150|1300' 'timer-gap 1ms|1000|150|170' 'timer-gap 0|0|5000|20000'; do
		IFS='|' read -r words gap fewest most <<<"$row"
		# shellcheck disable=SC2086 # these are words
		aqmtc qdisc add dev d0 root green bandwidth 1gbit $words
		send 10.9.0.2 --count 20001 --size 958
		sleep 1
		# The last packet is due 160 ms after the first.
		has d0 ".options[\"timer-gap\"] == $gap and .packets == 20001 and .overlimits >= $fewest and .overlimits <= $most
			and (.classes[1].peak_wait - 160000 | . >= -2 and . <= $gap + 50)"
		tc qdisc del dev d0 root
	done
}

test_a_lone_packet_waits_for_no_gap() {
	sink
	aqmtc qdisc add dev d0 root green bandwidth 100mbit timer-gap 5ms
	send 10.9.0.2 --count 2 --size 1208
	sleep 1
	has d0 '.packets == 2 and .classes[1].peak_wait < 150'
}

test_the_rate_holds_under_rapid_changes() {
	sink
	aqmtc qdisc add dev d0 root green bandwidth 100mbit
	aqm-lab send 10.9.0.2 --count 1000000000 --rate 400mbit --flows 4 --size 1400 &
	sleep 1
	local step start before
	before=$(stats d0 | jq .bytes) start=$EPOCHREALTIME
	for ((step = 0; step < 100; step++)); do
		echo "qdisc change dev d0 root green bandwidth $((100 + step % 2 * 200))mbit"
		sleep 0.005
	done | aqmtc -batch -
	has d0 "(.bytes - $before) * 8 / ($EPOCHREALTIME - $start) / 200e6 - 1 | fabs < 0.005"
}

test_long_packets_are_split_only_beside_light_ones() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	aqmtc qdisc add dev d0 root green bandwidth 100mbit
	long() { send 10.9.0.2 --count 50 --segments 40 --size 1400 --rate 50mbit; }
	long
	has d0 '.gso_splits == 0 and .packets == 2000'
	send 10.9.0.2 --count 3 --size 58 --rate 8kbit &
	long
	has d0 '.gso_splits > 35'
	sleep 3
	local splits
	splits=$(stats d0 | jq .gso_splits)
	long
	has d0 ".gso_splits == $splits"
	# A slow link has CPU to spare.
	aqmtc qdisc change dev d0 root green bandwidth 20mbit
	send 10.9.0.2 --segments 5 --size 1400
	has d0 ".gso_splits == $splits + 1"
}

test_pieces_arrive_as_the_segments_would() {
	path 1ms
	# The router cuts the pieces up and completes their checksums, which b checks.
	at r ethtool -K b tx off >/dev/null
	at b ethtool -K r rx off >/dev/null
	aqmtc -n a qdisc add dev r root green bandwidth 40mbit
	at r timeout 3 tcpdump -qnli a udp >pieces 2>at-r &
	at b timeout 3 tcpdump -vnli r udp and ip >segments 2>at-b &
	eventually 20 grep -q listening at-r
	eventually 20 grep -q listening at-b
	local to
	for to in 10.2.0.2 fd02::2; do at a aqm-lab send "$to" --segments 40 --size 238; done
	wait
	grep -oE '[0-9]+$' pieces | jq -sc sort | expect '. == [238, 238, (range(26) | 714)]'
	grep -oP ' id \K[0-9]+' segments | jq -s . | expect '. == [(.[0] + range(40)) % 65536]'
	for to in UdpNoPorts Udp6NoPorts; do counter b "$to" | expect '. == 40'; done

	at a sysctl -qw net.ipv4.tcp_ecn=1
	for to in 10.2.0.2 fd02::2; do
		transfer a "$to" -t 2 -M 200 -J | expect '.end | .sum_received.bits_per_second > 20e6 and .sum_sent.retransmits == 0'
	done
	has r ".ecn_marks > 0 and .packets > 2 * $(ip -n r -s -j link show dev a | jq '.[0].stats64.rx.packets')" -n a
	counter b TcpInCsumErrors | expect '. == 0'
}

test_ancestors_follow_a_piece_that_is_cut_again() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	tc qdisc add dev d0 root handle 1: htb default 1
	tc class add dev d0 parent 1: classid 1:1 htb rate 1kbit burst 100 cburst 100
	send 10.9.0.2
	aqmtc qdisc add dev d0 parent 1:1 purple capacity 40mbit limit 20
	send 10.9.0.2 --segments 40 --size 258
	# Six pieces of three fit, and two segments of the seventh.
	aqmtc -s -j qdisc show dev d0 | expect 'map([.qlen, .backlog]) == [[8, 6000], [8, 6000]] and .[1].tail_drops == 20'
}

test_an_empty_root_is_skipped_unless_it_must_see_each_packet() {
	sink
	aqmtc qdisc add dev d0 root handle 7: green
	local sent=0 seen=0 words
	# sees PACKETS: of one more.
	sees() {
		send 10.9.0.2
		has d0 ".packets == $((++sent)) and .rtt_unknown == $((seen += $1))"
	}
	sees 0
	for words in 'bandwidth 1gbit|bandwidth auto' 'capacity 1gbit|capacity auto' 'wash|nowash' 'split-gso|no-split-gso' 'diffserv4|besteffort' 'preset paper|preset default'; do
		# shellcheck disable=SC2086 # these are words
		aqmtc qdisc change dev d0 root green ${words%|*}
		sees 1
		# shellcheck disable=SC2086
		aqmtc qdisc change dev d0 root green ${words#*|}
		sees 0
	done
	tc filter add dev d0 parent 7: matchall classid 0:1
	aqmtc qdisc change dev d0 root green limit 100
	sees 1
	echo '10.9.0.0/16 30ms' >table
	aqmtc qdisc replace dev d0 root handle 8: fifa rtt-table table
	send 10.9.0.2
	has d0 '.rtt_table == 1'
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What follows from packets' measured waits, the ACK filter, and who uses a line. These need virtual time.

# slow_parent: d0 with a parent 1:1 that sends a packet of 1000 bytes in 10 ms.
slow_parent() {
	sink
	tc qdisc add dev d0 root handle 1: tbf rate 800kbit burst 1001 limit 1m
}

test_a_burst_s_wait_is_measured_under_a_parent_that_shapes() {
	slow_parent
	aqmtc qdisc add dev d0 parent 1:1 green
	send 10.9.0.2 --count 21 --size 958
	sleep 1
	has d0 '.classes[1] | .sent_packets == 21 and (.peak_wait - 200000 | fabs) < 11000 and (.mean_wait - 100000 | fabs) < 11000'
}

test_ect_1_and_ce_threshold_mark_by_the_wait() {
	slow_parent
	local row words tos marks
	for row in '|1|8' '|2|0' 'ce_threshold 55ms|2|4' 'ce_threshold 55ms|0|0' 'ce_threshold 55ms ce_threshold_selector 0x20/0xfc|2|0'; do
		IFS='|' read -r words tos marks <<<"$row"
		# shellcheck disable=SC2086 # these are words
		aqmtc qdisc add dev d0 parent 1:1 green capacity 8mbit $words
		timeout 2 tcpdump -nli d0 'ip[1] & 3 == 3' >marked 2>listening &
		eventually 20 grep -q listening listening
		send 10.9.0.2 --count 10 --size 958 --tos "$tos"
		wait $! || true
		{ grep -c UDP marked || true; } | expect ". == $marks"
		has d0 ".ecn_marks == $marks and .classes[1].marked_packets == $marks and .packets == 10"
		tc qdisc del dev d0 parent 1:1
	done
}

# download: 5 s from b to a, whose ACKs meet the qdisc under test. It prints the Mbit/s.
download() { transfer a 10.2.0.2 -R -t 5 -J | jq '.end.sum_received.bits_per_second / 1e6'; }

test_the_ack_filter_passes_what_senders_must_hear() {
	path 20ms
	tc -n r qdisc add dev b root handle 1: htb default 1
	tc -n r class add dev b parent 1: classid 1:1 htb rate 200kbit
	aqmtc -n r qdisc add dev b parent 1:1 green ack-filter
	at b ethtool -K r tso off gso off >/dev/null
	local ecn before
	# Without ECN, with it, and with Accurate ECN where the kernel has that.
	for ecn in 0 1 $(at a sysctl -qw net.ipv4.tcp_ecn=3 2>/dev/null && echo 3); do
		for host in a b; do at "$host" sysctl -qw "net.ipv4.tcp_ecn=$ecn"; done
		aqmtc -n r qdisc add dev a root green bandwidth 20mbit
		before=$(counter b TcpExtTCPDeliveredCE)
		# Marks on what is in flight when iperf3 hangs up are never reported.
		{ sleep 4.8 && stats a -n r >marked; } &
		download | expect '. > 14'
		wait $!
		if [ "$ecn" = 0 ]; then
			counter b TcpExtTCPSackRecovery | expect '. > 0'
		else
			has a '.drops == 0' -n r
			expect ".ecn_marks > 0 and .ecn_marks <= $(counter b TcpExtTCPDeliveredCE) - $before" <marked
		fi
		aqmtc -n r qdisc del dev a root
	done
	counter b TcpExtTCPTimeouts | expect '. == 0'
	has b '.ack_drops > 3000 and .drops == .ack_drops + .early_drops and .classes[1].mean_wait < 15000' -n r
	eventually 10 drained true -n r
}

test_top_shows_the_busiest_hosts_behind_nat_in_both_directions() {
	path 10ms
	masquerade
	ip -n a address add 10.1.0.3/24 dev r
	aqmtc -n r shape dev b upload 8mbit download 4mbit
	transfer a 10.2.0.2 -t 6 -P 3 >/dev/null &
	transfer a 10.2.0.2 -t 6 -B 10.1.0.3 -R >/dev/null &
	sleep 3
	aqmtc -n r -j top dev b count 1 rows 2 | jq -s . >seen
	expect '.[0] | .dev == "b" and (.flows | length) == 2 and (.flows[0] | .src == "10.1.0.2" and .wait > 0)
		and (.hosts | any(.src == "10.1.0.2" and .flows == 3 and .rate > 850000 and .rate < 1050000))' <seen
	expect '.[1] | .dev == "ifb-b" and (.flows[0] | .dst == "10.1.0.3" and .rate > 400000 and .rate < 550000)' <seen
	aqmtc -n r top dev b count 1 | grep -E ' 7\.[0-9]+ .* 3 src 10\.1\.0\.2$'
	refuses 1 'no green or fifa' aqmtc -n a top
}

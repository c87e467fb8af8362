# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# eaqm_edge and its agents in control of a core.

# shellcheck source=tests/guest/edges.sh
. ./edges.sh

test_it_fails_open_and_restarts_in_any_order() {
	set_up
	ingress --peer 10.2.0.2
	eventually 5 aggregate '.state == "peer-silent"'
	egress --announce 10.2.0.0/24
	load

	stop KILL "$egress"
	sleep 5
	aggregate '.state == "peer-silent" and .probability == 0 and .feedback_age > 4000000'
	egress --announce 10.2.0.0/24
	eventually 10 aggregate '.state == "live" and .probability > 0'

	sleep 10
	stop KILL "$ingress"
	sleep 5
	aggregate '.state == "agent-silent" and .probability == 0'
	# By now the core's buffer is full. The new agent must not take that for distance.
	ingress --peer 10.2.0.2
	sleep 60
	reads_the_core 6

	aqmtc -n a qdisc del dev r root
	sleep 1
	aqmtc -n a qdisc add dev r root eaqm_edge
	eventually 10 aggregate '.state == "live" and .probability > 0'
	stop TERM "$ingress"
	aggregate '.state == "agent-stopped" and .probability == 0'
}

test_lost_probes_do_not_read_as_calm() {
	set_up
	egress --announce 10.2.0.0/25
	ingress --peer 10.2.0.2
	sleep 2
	at a aqm-lab send 10.2.0.2 --count 1000000000 --rate 1mbit &
	ip -n r route add 10.2.1.0/24 via 10.2.0.2
	tc -n r qdisc add dev b parent 1:1 pfifo limit 30
	# At exactly twice the rate, the flood would take each free place at the instant it appears.
	at r aqm-lab send 10.2.1.1 --count 1000000000 --rate 7300kbit &
	sleep 40
	aggregate '.lost_probes > 50 and .queue_delay > 45000 and .mode != "controlling"'
	local options
	for options in nocompete notrim; do
		aqmtc -n a qdisc change dev r root eaqm_edge "$options"
		sleep 10
		aggregate '.probability > 0.1'
	done
}

# The call is a ping of G.711's size and pace.
test_a_call_beside_thirty_uploads_loses_nothing() {
	set_up
	tc -n r qdisc change dev b root tbf rate 10mbit burst 3k limit 500k
	egress --announce 10.2.0.0/24
	ingress --peer 10.2.0.2
	local before
	call() { at a ping -q -c 1000 -i 0.02 -s 172 10.2.0.2 | awk '/received/ { print $1 - $4 }'; }
	for ecn in 1 0; do
		at a sysctl -qw net.ipv4.tcp_ecn=$ecn
		transfer a 10.2.0.2 -t 70 -P 30 >/dev/null &
		sleep 20
		before=$(stats r -n a | jq '.aggregates[0] | .drops + .marks')
		call | expect '. <= 5'
		aggregate ".drops + .marks > $before + 300"
		[ $ecn = 0 ] || wait $!
	done
	aqmtc -n a qdisc change dev r root eaqm_edge nospare
	call | expect '. > 30'
}

# detour DELAY: the way to b grows longer.
detour() {
	tc -n b qdisc add dev r ingress
	ip -n b link add longer up type ifb
	tc -n b qdisc add dev longer root netem delay "$1" limit 10000
	tc -n b filter add dev r ingress matchall action mirred egress redirect dev longer
}

test_a_wrong_clock_a_busy_way_back_and_a_new_route() {
	set_up
	nsenter --net=/run/netns/b aqm-lab skewed-agent 20000 -100 --key-file key --announce 10.2.0.0/24 &
	ingress --peer 10.2.0.2
	sleep 2
	load
	sleep 300
	reads_the_core 6

	tc -n r qdisc add dev a root tbf rate 2mbit burst 3k limit 30k
	transfer b 10.1.0.2 -t 100 -P 2 >/dev/null &
	sleep 60
	reads_the_core 8
	wait $!

	detour 60ms
	sleep 120
	reads_the_core 6
	tc -n b qdisc del dev r ingress
	sleep 120
	reads_the_core 6
}

# The agent sees no step here, and finds the new distance only while the queue is empty.
test_a_route_that_grows_by_degrees_is_not_taken_for_other_traffic() {
	set_up
	egress --announce 10.2.0.0/24
	ingress --peer 10.2.0.2
	detour 0ms
	load
	sleep 15
	for delay in {10..80..10}; do
		tc -n b qdisc change dev longer root netem delay "${delay}ms" limit 10000
		sleep 0.1
	done
	sleep 30
	aggregate '.mode == "controlling"'
	core_delay 100 | expect '. > 5000 and . < 30000'
}

test_it_competes_with_a_flow_that_passes_no_edge_and_then_returns() {
	set_up
	ip -n b address add 10.2.0.200/24 dev r
	egress --announce 10.2.0.0/25
	ingress --peer 10.2.0.2
	load
	sleep 15
	aggregate '.mode == "controlling" and .flow_pps > 20 and .flow_pps < 80'
	transfer a 10.2.0.200 -t 40 >/dev/null &
	eventually 15 aggregate '.mode == "competing" and .probability == 0'
	aqmtc -n a -s qdisc show dev r | grep 'state live .* mode competing'
	wait $!
	eventually 20 aggregate '.mode == "controlling"'
	sleep 2
	core_delay 50 | expect '. < 30000'
}

# Here b is a second router, and the egress is c. A flood fills first the link to b, then that to c.
scouts_count_the_bottlenecks() {
	ip netns add c
	ip link add c netns b type veth peer name b netns c
	ip -n b -batch - < <(printf '%s\n' 'link set dev c up' 'address add '{10.3.0.1/24,'fd03::1/64 nodad'}' dev c')
	ip -n c -batch - < <(printf '%s\n' 'link set dev b up' 'address add '{10.3.0.2/24,'fd03::2/64 nodad'}' dev b' \
		'route add default via '{10.3.0.1,fd03::1})
	ip -n r route add 10.3.0.0/24 via 10.2.0.2
	ip -n r route add fd03::/64 via fd02::2
	at b sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
	tc -n r qdisc change dev b root tbf rate 4mbit burst 3k limit 15k
	tc -n b qdisc add dev c root tbf rate 4mbit burst 3k limit 15k
	at c aqmtc eaqm agent --key-file key --announce 10.3.0.0/24 &
	ingress --peer 10.3.0.2 --peer fd03::2
	sleep 6
	at r aqm-lab send 10.2.0.2 --count 1000000000 --rate 4100kbit &
	sleep 30
	edge '.aggregates | length == 2 and all(.bottlenecks == 1 and .queue_delay > 10000)'
	at b aqm-lab send 10.3.0.2 --count 1000000000 --rate 4100kbit &
	eventually 90 edge '.aggregates | all(.bottlenecks > 1.7 and .bottlenecks <= 2.1)'
}

test_scouts_count_the_bottlenecks() {
	set_up
	scouts_count_the_bottlenecks
}

# The token is wiped on the way, so only the copies of the answers that leave it out can count.
test_scouts_need_no_more_than_the_udp_header_quoted() {
	set_up
	at r nft 'add table ip f; add chain ip f in { type filter hook prerouting priority 0; }; add rule ip f in udp length 16 @th,64,64 set 0'
	at a aqm-lab curt &
	scouts_count_the_bottlenecks
}

scouts_seen() { at r timeout 5 tcpdump -nli a 'udp dst port 7479 and ip[8] < 10' 2>/dev/null | grep -c UDP || true; }

# A core may spread flows over its paths by their ports.
test_scouts_have_the_ports_of_the_probes() {
	set_up
	egress --announce 10.2.0.0/24
	ingress --peer 10.2.0.2
	load
	at r timeout 5 tcpdump -nli a 'udp dst port 7479' 2>/dev/null >seen || true
	awk '/UDP/ { sources[$3]; lengths[$NF] } END { print "[" length(sources) "," length(lengths) "]" }' seen | expect '. == [1, 2]'
}

test_notrace_stops_the_scouts() {
	set_up
	egress --announce 10.2.0.0/24
	ingress --peer 10.2.0.2
	load
	[ "$(scouts_seen)" -gt 5 ]
	aqmtc -n a qdisc change dev r root eaqm_edge notrace
	sleep 2
	[ "$(scouts_seen)" = 0 ]
}

# The commands of "From home to a server" in docs/eaqm_edge.md.
test_the_walk_through_shortens_a_ping() {
	set_up
	egress --announce 10.2.0.2/32
	under_load() {
		transfer a 10.2.0.2 -t 40 -P 4 -J >upload &
		sleep 20
		at a ping -q -c 75 -i 0.2 10.2.0.2 | awk -F/ '/^rtt/ { print $5 }' | expect "$1"
		wait $!
		expect '.end.sum_received.bits_per_second > 3.5e6' <upload
	}
	under_load '. > 300'
	ingress --peer 10.2.0.2
	eventually 5 aggregate '.state == "live"'
	under_load '. < 70'
}

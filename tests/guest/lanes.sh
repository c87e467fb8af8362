# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The express lane, rounds, tunnels and hosts' shares. These need virtual time.

# pings FILE: 50 from a to b, with ping's summary.
pings() { at a ping -nq -i 0.05 -c 50 10.2.0.2 >"$1" || true; }

# slowest_ping MILLISECONDS: all are answered within that.
slowest_ping() {
	pings pings
	grep -q ' 50 received' pings || fail "pings were lost: $(cat pings)"
	awk -F/ '/^rtt/ { print $6 }' pings | expect ". < $1"
}

# flood RATE [SEND_ARGUMENT...]: from a to b, until the job is killed.
flood() { exec nsenter --net=/run/netns/a aqm-lab send 10.2.0.2 --count 1000000000 --rate "$@"; }

test_a_ping_passes_a_flood_in_every_kind() {
	path 10ms
	flood 6mbit --segments 4 &
	local kind
	for kind in "${KINDS[@]}" 'green twoqueue' 'fifa limit 5 noguard'; do
		# shellcheck disable=SC2086 # the kind may have options
		aqmtc -n r qdisc add dev b root $kind bandwidth 4mbit express
		sleep 1
		# The path's 10 ms, and one packet of 2 ms.
		slowest_ping 13
		# A ping that finds the link idle needs no lane.
		has b '.express_packets >= 25 and .drops > 100' -n r
		aqmtc -n r qdisc del dev b root
	done
	aqmtc -n r qdisc add dev b root green bandwidth 4mbit preset paper
	sleep 1
	# In one FIFO, even the quickest of those that get through has waited behind the flood.
	pings pings
	awk -F'[=/]' '/^rtt/ { print $5 }' pings | expect '. > 50'
	has b '.express_packets == 0' -n r
}

test_a_ping_passes_a_flood_under_parents_that_shape() {
	path 10ms
	flood 6mbit &
	local parent
	for parent in htb hfsc tbf; do
		case $parent in
		htb) printf '%s\n' 'qdisc add dev b root handle 1: htb default 1' 'class add dev b parent 1: classid 1:1 htb rate 4mbit' ;;
		hfsc) printf '%s\n' 'qdisc add dev b root handle 1: hfsc default 1' 'class add dev b parent 1: classid 1:1 hfsc sc rate 4mbit ul rate 4mbit' ;;
		tbf) echo 'qdisc add dev b root handle 1: tbf rate 4mbit burst 2k limit 1m' ;;
		esac | tc -n r -batch -
		aqmtc -n r qdisc add dev b parent 1:1 green
		sleep 1
		slowest_ping 15
		# Rounds alone would make it as quick.
		aqmtc -n r -s -j qdisc show dev b | expect "$OURS | .[0].express_packets >= 25"
		tc -n r qdisc del dev b root
	done
}

test_arp_passes_a_flood() {
	path 1ms
	flood 3mbit &
	local kind
	for kind in green purple; do
		aqmtc -n r qdisc replace dev b root "$kind" bandwidth 2mbit
		sleep 2
		at r arping -I b -c 8 -w 9 10.2.0.2 | grep -c 'reply from' | expect '. == 8'
	done
}

# tunnel_keeps_flows_apart NAME ADDRESS: through that device, and marked in the outer header.
tunnel_keeps_flows_apart() {
	aqmtc qdisc add dev d0 root green bandwidth 1mbit
	send "$2" --count 400 --rate 1500kbit --flows 3 --ecn
	has d0 '(.flows | map(select(.dport == 9)) | length) == 3 and .ecn_marks > 0' -d
	aqmtc qdisc del dev d0 root
	ip link del "$1"
}

test_flows_inside_tunnels_are_told_apart() {
	sink
	local kind ends=(local 10.9.0.1 remote 10.9.0.2)
	for kind in ipip gre 'gre key 5 csum' gretap; do
		# shellcheck disable=SC2086 # the kind may have options
		ip link add tunnel up arp off type $kind "${ends[@]}"
		ip address add 10.7.0.1/24 dev tunnel
		tunnel_keeps_flows_apart tunnel 10.7.0.2
	done
	ip link add tunnel up type sit "${ends[@]}"
	ip address add fd07::1/64 dev tunnel nodad
	tunnel_keeps_flows_apart tunnel fd07::2
}

# The parser sees one flow of UDP, or two where the range of ports includes its end.
# The kernel knows better, by the socket or by the hash.
test_flows_inside_vxlan_from_one_port_are_told_apart() {
	path 1ms
	at r sysctl -qw net.ipv6.conf.default.disable_ipv6=1
	ip -n r link add vx up arp off type vxlan id 7 remote 10.2.0.2 dstport 4789 srcport 4789 4790
	ip -n r route add 10.7.0.0/24 dev vx
	local from
	for from in r a; do
		aqmtc -n r qdisc add dev b root green bandwidth 1mbit
		at "$from" aqm-lab send 10.7.0.2 --count 30 --rate 500kbit --flows 3
		has b '.flows | map(select(.dport == 4789)) | length == 3' -n r -d
		aqmtc -n r qdisc del dev b root
	done
}

test_flows_in_frames_that_only_the_kernel_can_read_take_turns() {
	sink
	aqmtc qdisc add dev d0 root green bandwidth 100kbit
	tcpdump -ni d0 -w capture 2>/dev/null &
	sleep 1
	send 10.9.0.2 --count 30 --batman d0
	send 10.9.0.3 --count 1 --size 1100 --batman d0
	sleep 4
	kill $!
	wait $! || true
	tcpdump -qenr capture 2>/dev/null | grep -i 0x4305 | grep -n 'length 1166' | cut -d: -f1 | expect '. < 10'
}

# A timeout gives a socket a new hash, and that must not give its packets another queue.
test_a_local_flow_in_a_tunnel_stays_one_flow_through_timeouts() {
	path 10ms
	at r sysctl -qw net.ipv6.conf.default.disable_ipv6=1
	local end
	for end in r:1:2 b:2:1; do
		ip -n "${end%%:*}" link add vx up type vxlan id 7 remote "10.2.0.${end##*:}" dstport 4789 srcport 4789 4790
		ip -n "${end%%:*}" address add "10.7.0.${end:2:1}/24" dev vx
	done
	aqmtc -n r qdisc add dev b root green bandwidth 5mbit
	transfer r 10.7.0.2 -t 5 >/dev/null &
	sleep 2
	tc -n b qdisc change dev r root netem loss 100%
	sleep 2
	at r nstat -az TcpExtTcpTimeoutRehash | awk 'NR == 2 { print $2 }' | expect '. >= 2'
	# iperf3's control connection, and its data from each port that the hash may choose.
	has b '.flows | map(select(.rtt_source == "socket")) | length | . == 2 or . == 3' -n r -d
	tc -n b qdisc change dev r root netem delay 10ms
	wait $!
}

test_hosts_inside_6in4_share_equally() {
	path 20ms
	ip -n r link add tunnel up type sit local 10.2.0.1 remote 10.2.0.2
	ip -n b link add tunnel up type sit local 10.2.0.2 remote 10.2.0.1
	ip -n r route add fd07::/64 dev tunnel
	ip -n b address add fd07::2/64 dev tunnel nodad
	ip -n a address add fd01::3/64 dev r nodad
	ip -n r neighbour add fd01::3 lladdr 02:00:00:00:01:02 dev a
	aqmtc -n r qdisc add dev b root green bandwidth 6mbit dual-srchost
	transfer a fd07::2 -O 5 -t 15 -P 8 -B fd01::2 -l 16K -J >busy &
	transfer a fd07::2 -O 5 -t 15 -B fd01::3 -l 16K -J >lone
	wait $!
	jq -s 'map(.end.sum_received.bytes) | .[0] / add' lone busy | expect '. > 0.4 and . < 0.6'
}

test_flows_changes_under_traffic() {
	sink
	aqmtc qdisc add dev d0 root fifa bandwidth 2mbit flows 16
	aqm-lab send 10.9.0.2 --count 1000000000 --rate 3mbit --flows 60 &
	sleep 2
	has d0 '(.flows | length) <= 16 and .untracked > 300' -d
	aqmtc qdisc change dev d0 root fifa flows 4096
	sleep 2
	aqmtc -j watch dev d0 interval 1s count 2 | jq -s . | expect '.[0].untracked == .[1].untracked'
	has d0 '(.flows | length) == 60 and .options.flows == 4096' -d
}

# lone_hosts_share IPERF3_ARGUMENT...: prints the part of the goodput that a host with one flow gets
# beside a host with 16, once their slow starts are over.
lone_hosts_share() {
	transfer a 10.2.0.2 -O 5 -t 30 -P 16 -l 16K -J "$@" >busy &
	transfer a 10.2.0.2 -O 5 -t 30 -B 10.1.0.3 -l 16K -J "$@" >lone
	wait $!
	jq -s 'map(.end.sum_received.bytes) | .[0] / add' lone busy
}

test_hosts_behind_nat_share_equally() {
	path 20ms
	ip -n a address add 10.1.0.3/24 dev r
	masquerade
	aqmtc -n r qdisc add dev b root green bandwidth 6mbit hosts dual-srchost
	lone_hosts_share | expect '. < 0.1'
	aqmtc -n r qdisc change dev b root green nat
	# At this rate it varies between 0.41 and 0.46.
	lone_hosts_share | expect '. > 0.37 and . < 0.55'
	aqmtc -n r qdisc del dev b root

	# On the way in, the qdisc comes before conntrack.
	ip -n r link add ifb up type ifb
	tc -n r qdisc add dev b ingress
	tc -n r filter add dev b ingress matchall action mirred egress redirect dev ifb
	aqmtc -n r qdisc add dev ifb root fifa bandwidth 6mbit hosts dual-dsthost nat
	lone_hosts_share -R | expect '. > 0.37 and . < 0.55'
}

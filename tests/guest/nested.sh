# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Under hfsc with another qdisc in between, whose count must never touch 0 while we hold a packet.

# nest DEVICE RATE QDISC_WORD...
nest() {
	tc -batch - <<-END
		qdisc add dev $1 root handle 1: hfsc default 1
		class add dev $1 parent 1: classid 1:1 hfsc ls rate $2 ul rate $2
		qdisc add dev $1 parent 1:1 handle 2: prio bands 2 priomap 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0
	END
	aqmtc qdisc add dev "$1" parent 2:1 "${@:3}"
}

test_pushing_out_does_not_stop_the_class() {
	sink
	local kind
	for kind in "${KINDS[@]}"; do
		nest d0 100kbit "$kind" capacity 100kbit maxbytes 1500 express
		send 10.9.0.2 --count 200 --size 700 --rate 400kbit &
		send 10.9.0.3 --count 20 --size 900 --rate 50kbit --flows 20
		wait $!
		eventually 5 drained "$OURS | .[0] | .tail_drops > 0 and .packets + .drops == 220"
		tc qdisc del dev d0 root
	done
}

test_a_split_leaves_no_lone_survivor() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	nest d0 100kbit green limit 1 split-gso
	send 10.9.0.2 --segments 4
	drained "$OURS | .[0] | .packets == 0 and .tail_drops == 4"
	aqmtc qdisc change dev d0 parent 2:1 green limit 2
	send 10.9.0.2 --segments 4
	eventually 5 drained "$OURS | .[0].packets == 2"
}

test_the_ack_filter_does_not_stop_the_class() {
	path 20ms
	at r bash -ec "$(declare -f nest); nest b 100kbit green ack-filter"
	aqmtc -n r qdisc add dev a root green bandwidth 10mbit
	at b ethtool -K r tso off gso off >/dev/null
	transfer a 10.2.0.2 -R -t 5 >/dev/null &
	sleep 15
	has b '.ack_drops > 100 and .qlen == 0' -n r
	at a ping -qc 1 -W 2 10.2.0.2
}

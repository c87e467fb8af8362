# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Reconfiguration beside traffic, on two CPUs. The kernel's own checks judge most of it: scripts/vm
# fails on any warning. SCALE multiplies the amount.

test_reconfiguration_under_traffic() {
	[ "$(nproc)" -ge 2 ]
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	tc qdisc add dev d0 root handle 1: htb default 1
	tc class add dev d0 parent 1: classid 1:1 htb rate 5mbit
	aqm-lab send 10.9.0.2 --count 1000000000 --rate 12mbit --flows 50 --segments 3 --ecn &
	local sender=$! round kind
	aqmtc -d -j watch dev d0 interval 50ms >/dev/null &
	echo '10.9.0.0/16 20ms' >table
	RANDOM=7
	for ((round = 0; round < 10 * SCALE; round++)); do
		kind=${KINDS[round % 5]}
		{
			echo "qdisc replace dev d0 parent 1:1 $kind"
			for _ in {1..10}; do
				echo "qdisc change dev d0 parent 1:1 $kind limit $((RANDOM % 60 + 1)) bandwidth $((RANDOM % 9 + 1))mbit"
				echo "qdisc change dev d0 parent 1:1 $kind capacity auto bandwidth auto limit auto preset paper"
				case $kind in
				green) echo "qdisc change dev d0 parent 1:1 green rtt-table table twoqueue preset default" ;;
				*) echo "qdisc change dev d0 parent 1:1 $kind preset default" ;;
				esac
			done
		} | aqmtc -batch -
		((round % 3)) || { ip link set d0 down && ip link set d0 up; }
	done
	kill "$sender"
	eventually 20 drained d0
	aqmtc -s -j qdisc show dev d0 | expect '.[0].packets > 0'
}

test_namespace_removal_and_unloading_under_traffic() {
	local round kind
	for ((round = 0; round < 5 * SCALE; round++)); do
		kind=${KINDS[round % 5]}
		# shellcheck disable=SC2016 # the inner shell expands $1
		unshare --net sh -ec 'ip link add d0 up type dummy
			ip address add 10.9.0.1/16 dev d0
			aqmtc qdisc add dev d0 root "$1" bandwidth 100kbit
			aqm-lab send 10.9.0.2 --count 40' - "$kind"
		eventually 30 rmmod "sch_$kind"
		modprobe "sch_$kind"
	done
}

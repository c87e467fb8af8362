# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Reconfiguration beside traffic, on two CPUs. The kernel's own checks judge most of it: scripts/vm
# fails on any warning. SCALE multiplies the amount.

test_reconfiguration_under_traffic() {
	[ "$(nproc)" -ge 2 ]
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	tc qdisc add dev d0 root handle 1: htb default 1
	tc class add dev d0 parent 1: classid 1:1 htb rate 2mbit
	aqm-lab send 10.9.0.2 --count 1000000000 --rate 6mbit --flows 50 --segments 3 --tos 137 &
	local sender=$! round kind
	# On the debug kernel a dump holds RTNL for a tenth of a second, and would starve the long form.
	aqmtc -d -j watch dev d0 interval "$((SCALE > 1 ? 700 : 100))ms" >/dev/null &
	echo '10.9.0.0/16 20ms' >table
	RANDOM=7
	for ((round = 0; round < 2 * SCALE; round++)); do
		for kind in "${KINDS[@]}"; do
			echo "qdisc replace dev d0 parent 1:1 $kind"
			for _ in {1..10}; do
				echo "qdisc change dev d0 parent 1:1 $kind limit $((RANDOM % 60 + 1)) bandwidth $((RANDOM % 4000 + 100))kbit"
				echo "qdisc change dev d0 parent 1:1 $kind capacity auto bandwidth auto limit auto preset paper"
				case $kind in
				green) echo "qdisc change dev d0 parent 1:1 green rtt-table table twoqueue preset default" ;;
				fifa) echo "qdisc change dev d0 parent 1:1 fifa preset default diffserv$((RANDOM % 2 + 3)) flows $((RANDOM % 60 + 16)) wash" ;;
				*) echo "qdisc change dev d0 parent 1:1 $kind preset default" ;;
				esac
			done
		done >commands
		aqmtc -batch commands
		ip -batch - <<<$'link set d0 down\nlink set d0 up'
	done
	kill "$sender" $!
	eventually 20 drained 'any(.kind == "htb" and .packets > 0)'
}

# Each CPU has a queue of its own, by XPS.
test_queues_that_share_a_rate_are_changed_under_traffic() {
	[ "$(nproc)" -ge 2 ]
	ip link add d0 numtxqueues 4 numrxqueues 4 type veth peer name d1 numtxqueues 4 numrxqueues 4
	ip -batch - < <(printf '%s\n' 'link set '{d0,d1}' '{'addrgenmode none',up} 'address add 10.9.0.1/16 dev d0' 'link set d0 arp off')
	mount -t sysfs sysfs /sys
	local cpu round kind senders=()
	for cpu in 0 1; do
		echo $((1 << cpu)) >"/sys/class/net/d0/queues/tx-$((cpu + 1))/xps_cpus"
	done
	aqmtc qdisc add dev d0 root green_mq bandwidth 1gbit
	for cpu in 0 1; do taskset -c "$cpu" aqm-lab send 10.9.0.2 --count $((cpu + 3)); done
	eventually 4 drained true
	queues d0 | expect 'map(.packets) == [0, 3, 4, 0]'
	for cpu in 0 1; do
		taskset -c "$cpu" aqm-lab send "10.9.0.$((cpu + 2))" --count 1000000000 --rate 2mbit --flows 20 --tos $((cpu * 184)) &
		senders+=($!)
		taskset -c "$cpu" aqm-lab send 10.9.0.9 --count 1000000000 --rate 2mbit --flows 20 &
		senders+=($!)
	done
	aqmtc -d -j watch dev d0 interval "$((SCALE > 1 ? 1500 : 300))ms" >/dev/null &
	RANDOM=7
	for ((round = 0; round < 1 + SCALE / 2; round++)); do
		for kind in "${MQ_KINDS[@]}"; do
			echo "qdisc replace dev d0 root $kind bandwidth 1mbit"
			for _ in {1..5}; do
				echo "qdisc change dev d0 root $kind bandwidth $((RANDOM % 4000 + 100))kbit dual-dsthost flows $((RANDOM % 600 + 16))"
				echo "qdisc change dev d0 root $kind hosts flows limit $((RANDOM % 60 + 1)) diffserv$((RANDOM % 2 + 3))"
				echo "qdisc change dev d0 root $kind bandwidth auto limit auto"
				echo "qdisc change dev d0 root $kind bandwidth 1mbit triple-isolate"
			done
		done >commands
		aqmtc -batch commands
		sleep 1
		ethtool -L d0 tx $((3 + round % 2))
		ip -batch - <<<$'link set d0 down\nlink set d0 up'
	done
	kill "${senders[@]}" $!
	eventually 20 drained 'any(.kind == "fifa_mq" and .packets > 0)'
}

test_filters_come_and_go_under_traffic() {
	path 0ms
	transfer a 10.2.0.2 --bidir -t "$((3 + SCALE))" >/dev/null &
	local round
	for ((round = 0; round < 3 + SCALE / 4; round++)); do
		tc -n r -batch - <<-END
			qdisc add dev b root handle 7: green bandwidth 200kbit ack-filter-aggressive
			filter add dev b parent 7: pref 1 protocol ip flower ip_proto tcp action skbedit priority 7:3
			filter add dev b parent 7: pref 2 matchall classid 3:4
			filter del dev b parent 7: pref 1
		END
		sleep 0.5
		tc -n r filter show dev b | grep matchall >/dev/null
		tc -n r qdisc del dev b root
	done
	wait $!
}

unused() {
	local module users
	for module in "$@"; do
		read -r users <"/sys/module/$module/refcnt"
		[ "$users" = 0 ] || return
	done
}

# Each round unloads and loads all five modules.
test_namespace_removal_and_unloading_under_traffic() {
	local round queue modules=("${KINDS[@]/#/sch_}")
	printf '%s\n' 'link add d0 up type dummy' 'address add 10.9.0.1/16 dev d0' 'link add d1 up numtxqueues 5 type dummy' >devices
	# The qdiscs get clones: the packets themselves would hold their sockets, and those the namespace.
	printf '%s\n' 'qdisc add dev d0 clsact' 'filter add dev d0 egress matchall action mirred egress mirror dev d1' \
		'qdisc add dev d1 root handle 1: mq' >qdiscs
	for queue in {1..5}; do
		echo "qdisc add dev d1 parent 1:$queue ${KINDS[queue - 1]} bandwidth 1kbit"
	done >>qdiscs
	for ((round = 0; round < SCALE; round++)); do
		unshare --net sh -ec 'ip -batch devices; tc -batch qdiscs; exec aqm-lab send 10.9.0.2 --count 60 --flows 60'
		eventually 60 unused "${modules[@]}"
		rmmod "${modules[@]}"
		modprobe -a "${modules[@]}"
	done
}

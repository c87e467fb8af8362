# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What the kernel expects of a qdisc, for every kind under every parent.

# parent_commands PARENT DEVICE: the tc commands that make a parent, with 1:1 to attach to.
parent_commands() {
	local add="qdisc add dev $2 root handle 1:" class="class add dev $2 parent 1: classid 1:1"
	local filter="filter add dev $2 parent 1: matchall classid 1:1"
	case $1 in
	htb) printf '%s\n' "$add htb default 1" "$class htb rate 8mbit" ;;
	hfsc) printf '%s\n' "$add hfsc default 1" "$class hfsc sc rate 8mbit ul rate 8mbit" ;;
	drr | qfq) printf '%s\n' "$add $1" "$class $1" "$filter" ;;
	ets) echo "$add ets bands 1" ;;
	prio) printf '%s\n' "$add prio" "$filter" ;;
	tbf) echo "$add tbf rate 8mbit burst 70k limit 1m" ;;
	netem) echo "$add netem delay 1ms limit 10000" ;;
	duplicating) echo "$add netem duplicate 30% limit 10000" ;;
	mq) echo "$add mq" ;;
	esac
}

all_hold_packets() {
	aqmtc -s -j qdisc show | expect "$OURS | group_by(.dev) | all(map(.qlen) | add > 0)"
}

# Bursts, GSO packets and a shrinking limit, for each kind, shaped and not. Each of the ten has a
# device, which gets a clone of whatever d0 sends. Afterwards nothing may be left at any level, and
# every packet has been sent or counted as a drop.
exercise() {
	local parent=$1 kind rate device place='parent 1:1' queues=1 mirrors=() index=0
	[ "$parent" = root ] && place=root
	[ "$parent" = mq ] && queues=2
	sink
	for kind in "${KINDS[@]}"; do
		for rate in bandwidth capacity; do
			device=d$((++index))
			mirrors+=(action mirred egress mirror dev "$device")
			printf 'link %s\n' "add $device numtxqueues $queues type dummy" "set $device addrgenmode none" "set $device up" >>links
			parent_commands "$parent" "$device" >>parents
			echo "qdisc add dev $device $place handle 2: $kind $rate 4mbit limit 50" >>add
			[ "$parent" != mq ] || echo "qdisc add dev $device parent 1:2 handle 3: $kind $rate 4mbit limit 50" >>add
			echo "qdisc change dev $device handle 2: $kind limit 5" >>shrink
			echo "qdisc del dev $device $place" >>delete
		done
	done
	printf '%s\n' 'qdisc add dev d0 clsact' "filter add dev d0 egress matchall ${mirrors[*]}" >>parents
	ip -batch links
	tc -batch parents
	aqmtc -batch add
	send 10.9.0.2 --count 20 --segments 4 --flows 4 --ecn
	aqmtc -batch shrink
	send 10.9.0.2 --count 40 --flows 4

	local relation='== 120'
	[ "$parent" = duplicating ] && relation='> 120'
	local accounted="($OURS | all(.drops == .early_drops + .guard_drops + .tail_drops))
		and ($OURS | group_by(.dev) | length == 10 and all(map(.packets + .drops) | add $relation))"
	[ "$parent" = mq ] && accounted+=" and (map(select(.kind == \"mq\").packets) | add) == ($OURS | map(.packets) | add)"
	eventually 30 drained "$accounted"

	# Deleting them with packets inside must leave the parents consistent too.
	sed -i -E 's/(bandwidth|capacity) 4mbit/capacity auto bandwidth 1kbit noguard/; s/^qdisc add/qdisc change/' add
	aqmtc -batch add
	send 10.9.0.2 --count 20
	eventually 5 all_hold_packets
	aqmtc -batch delete
	[ "$parent" = mq ] && ip -batch - < <(printf 'link set d%s down\n' {1..10})
	eventually 30 drained true
}

test_as_root() { exercise root; }
test_under_htb() { exercise htb; }
test_under_hfsc() { exercise hfsc; }
test_under_drr() { exercise drr; }
test_under_qfq() { exercise qfq; }
test_under_ets() { exercise ets; }
test_under_prio() { exercise prio; }
test_under_tbf() { exercise tbf; }
test_under_netem() { exercise netem; }
test_under_netem_with_duplication() { exercise duplicating; }
test_under_mq() { exercise mq; }

test_ancestors_follow_splits_and_shrinking() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	local kind agree='.[0].qlen == .[1].qlen and .[0].backlog == .[1].backlog and .[0].drops == .[1].drops'
	for kind in "${KINDS[@]}"; do
		# One packet leaves, and the next is due in 12 seconds.
		parent_commands htb d0 | tc -batch -
		aqmtc qdisc add dev d0 parent 1:1 "$kind" bandwidth 1kbit limit 30 noguard
		send 10.9.0.2 --count 1 --segments 40 --size 1458
		aqmtc -s -j qdisc show dev d0 | expect "$agree and .[1].gso_splits == 1 and .[1].backlog == 1500 * .[1].qlen"
		aqmtc qdisc change dev d0 parent 1:1 "$kind" maxbytes 3000
		aqmtc -s -j qdisc show dev d0 | expect "$agree and .[1].qlen <= 2"
		ip link set d0 down
		drained true
		ip link set d0 up
		aqmtc qdisc del dev d0 root
	done
}

test_a_gso_packet_stays_whole_on_a_fast_link_and_counts_as_segments() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	aqmtc qdisc add dev d0 root green capacity 100gbit
	send 10.9.0.2 --count 3 --segments 40
	has d0 '.gso_splits == 0 and .packets == 120 and .rtt_unknown == 120'
	aqmtc qdisc change dev d0 root green limit 25
	send 10.9.0.2 --count 1 --segments 40
	has d0 '.gso_splits == 1 and .packets == 145 and .tail_drops == 15'
}

test_a_gso_packet_from_a_tap_counts_as_segments() {
	bridged_tap
	aqmtc qdisc add dev d0 root green capacity 100gbit
	send 10.9.0.2 --count 2 --segments 20 --tap tap0
	has d0 '.gso_splits == 0 and .rtt_unknown == 40'
}

test_the_operator_chooses_whether_gso_packets_are_split() {
	sink
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	aqmtc qdisc add dev d0 root purple capacity 100gbit split-gso
	send 10.9.0.2 --count 1 --segments 40
	has d0 '.gso_splits == 1 and .packets == 40'
	aqmtc qdisc change dev d0 root purple capacity 1mbit no-split-gso
	send 10.9.0.2 --count 1 --segments 40
	has d0 '.gso_splits == 1 and .packets == 80'
	aqmtc qdisc change dev d0 root purple limit 25
	send 10.9.0.2 --count 1 --segments 40
	has d0 '.gso_splits == 1 and .packets == 80 and .tail_drops == 1'
}

test_the_memory_of_queued_packets_is_bounded() {
	sink
	local kind
	for kind in "${KINDS[@]}"; do
		aqmtc qdisc add dev d0 root "$kind" bandwidth 1kbit memlimit 32kb noguard
		send 10.9.0.2 --count 200 --size 10
		has d0 '.tail_drops > 100 and .queued_memory > 30000 and .queued_memory <= 32768 and .backlog < 5000'
		aqmtc qdisc change dev d0 root "$kind" memlimit 16kb
		has d0 '.queued_memory > 14000 and .queued_memory <= 16384'
		aqmtc qdisc del dev d0 root
	done
}

test_a_failed_init_leaves_the_old_qdisc() {
	sink
	aqmtc qdisc add dev d0 root purple
	refuses 2 'must increase' aqmtc qdisc replace dev d0 root 2rred bmin 9 bmax 10
	refuses 2 'contradicts' aqmtc qdisc replace dev d0 root green rtt-source label nolabels
	has d0 '.kind == "purple"'
}

lists_many_classes() { [ "$(tc -s class show dev d0 | grep -c ^class)" -gt 100 ]; }

test_flows_take_no_children_or_filters() {
	sink
	aqmtc qdisc add dev d0 root handle 1: green capacity 1gbit
	aqm-lab send 10.9.0.2 --count 1000000 --flows 150 --rate 500kbit &
	eventually 30 lists_many_classes
	refuses 2 '' tc qdisc add dev d0 parent 1:1 pfifo
	refuses 2 '' tc filter add dev d0 parent 1:1 matchall classid 1:1
	refuses 2 '' tc class del dev d0 classid 1:1
}

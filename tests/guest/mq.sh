# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# green_mq and fifa_mq as the kernel and the tools see them. queues.sh has how they share the rate.

set_up() {
	sink numtxqueues 4
	steer d0 4
}

test_one_change_reaches_all_queues_and_their_figures_add_up() {
	set_up
	local kind tool
	echo '10.9.0.0/16 20ms' >table
	for kind in "${MQ_KINDS[@]}"; do
		for tool in tc aqmtc; do
			"$tool" qdisc add dev d0 root handle 7: "$kind" bandwidth 100gbit limit 77
			"$tool" qdisc change dev d0 root "$kind" noecn diffserv4 rtt-table table
			send 10.9.1.2 --count 5
			send 10.9.3.2 --count 2 --tos 184
			eventually 4 drained true
			queues d0 | expect "map(.packets) == [5, 0, 2, 0] and all(.kind == \"${kind%_mq}\" and .rtt_prefixes == 1)
				and all(.options | .bandwidth == 12500000000 and .limit == 77 and .ecn == false)"
			has d0 ".kind == \"$kind\" and .packets == 7 and .rtt_table == 7 and .rtt_prefixes == 1 and .options.limit == 77
				and .drain_rate == 12500000000 and (.classes | map(.sent_packets) == [0, 5, 0, 2] and map(.class) == [1, 2, 3, 4])"
			tc -s class show dev d0 | grep -A1 "^class $kind 7:3 root" | grep 'Sent .* 2 pkt' >/dev/null
			diff <(tc -j qdisc show dev d0 | jq -S .) <(aqmtc -j qdisc show dev d0 | jq -S .)
			"$tool" qdisc del dev d0 root
		done
	done
}

test_a_refused_change_reaches_no_queue() {
	set_up
	aqmtc qdisc add dev d0 root handle 7: fifa_mq bandwidth 1mbit limit 9
	refuses 2 'max must be greater than min' aqmtc qdisc change dev d0 root fifa_mq limit 5 min 9 max 3
	refuses 2 'change their root' aqmtc qdisc replace dev d0 parent 7:2 fifa limit 5
	refuses 2 'change their root' aqmtc qdisc replace dev d0 parent 7:2 pfifo
	refuses 2 'handle of zero' aqmtc qdisc del dev d0 parent 7:2
	refuses 1 'give overhead' aqmtc qdisc change dev d0 root stab overhead 9 fifa_mq
	refuses 2 'max must be greater than min' aqmtc qdisc replace dev d0 root handle 8: fifa_mq min 9 max 3
	send 10.9.2.2
	eventually 4 drained true
	queues d0 | expect 'map(.parent) == ["7:1", "7:2", "7:3", "7:4"] and all(.options.limit == 9) and .[1].packets == 1'
	tc qdisc replace dev d0 root handle 1: mq
	refuses 2 "only be added as a device's root" aqmtc qdisc add dev d0 parent 1:1 green_mq
}

test_packets_survive_changes_and_go_with_the_root() {
	set_up
	aqmtc qdisc add dev d0 root green_mq bandwidth 1kbit
	for queue in 1 2 3; do send "10.9.$queue.2" --count 10; done
	has d0 '.qlen > 20 and .backlog == .qlen * 1042'
	aqmtc qdisc change dev d0 root green_mq limit 4 dual-dsthost
	has d0 '.qlen > 9 and .qlen <= 12 and .drops == .tail_drops and .packets + .drops + .qlen == 30'
	# The first packets would hold the link for many seconds at the old rate.
	aqmtc qdisc change dev d0 root green_mq bandwidth 100mbit
	eventually 4 drained 'any(.kind == "green_mq" and .packets + .drops == 30)'
	aqmtc qdisc change dev d0 root green_mq bandwidth 1kbit
	send 10.9.1.2 --count 4
	aqmtc qdisc change dev d0 root green_mq bandwidth auto
	eventually 4 drained 'any(.kind == "green_mq" and .packets + .drops == 34)'
	aqmtc qdisc change dev d0 root green_mq bandwidth 1kbit
	for successor in fifa_mq green_mq pfifo; do
		send 10.9.1.2 --count 4
		aqmtc qdisc replace dev d0 root "$successor"
		drained true
		[ "$successor" = pfifo ] || aqmtc qdisc change dev d0 root "$successor" bandwidth 1kbit
	done
	eventually 20 grep -x 0 /sys/module/sch_fifa/refcnt
}

test_it_follows_the_number_of_queues() {
	ip link add d0 numtxqueues 4 numrxqueues 4 type veth peer name d1 numtxqueues 4 numrxqueues 4
	ip -batch - < <(printf '%s\n' 'link set '{d0,d1}' '{'addrgenmode none',up} 'address add 10.9.0.1/16 dev d0' 'link set d0 arp off')
	steer d0 4
	ethtool -L d0 tx 2
	aqmtc qdisc add dev d0 root green_mq bandwidth 1kbit
	queues d0 | expect 'length == 2'
	ethtool -L d0 tx 4
	send 10.9.4.2 --count 5
	queues d0 | expect 'length == 4 and .[3].qlen >= 3'
	ethtool -L d0 tx 1
	aqmtc qdisc change dev d0 root green_mq bandwidth 10mbit
	send 10.9.4.2 --count 5
	eventually 4 drained 'map(select(.kind == "green") | .packets) == [5]'
	ethtool -L d0 tx 4
	queues d0 | expect 'length == 4 and all(.options.bandwidth == 1250000)'
}

test_a_priority_names_a_class_by_the_root() {
	sink numtxqueues 2
	aqmtc qdisc add dev d0 root handle 7: green_mq bandwidth 1gbit
	tc qdisc add dev d0 clsact
	tc filter add dev d0 egress matchall action skbedit priority 7:3
	send 10.9.0.2 --count 9 --flows 9
	eventually 4 has d0 '.classes[2].sent_packets == 9'
}

test_top_and_metrics_count_each_packet_once() {
	set_up
	aqmtc qdisc add dev d0 root green_mq bandwidth 1gbit
	send 10.9.1.2 --count 3
	send 10.9.2.2 --count 4
	eventually 4 drained true
	aqmtc metrics >page
	[ "$(grep -c '^aqm_green_gamma{' page)" = 1 ]
	grep '^aqm_sent_packets_total{' page | grep -x '.*kind="green_mq".* 7' >/dev/null
	[ "$(grep -c '^aqm_sent_packets_total{' page)" = 1 ]
	aqmtc -d -j qdisc show dev d0 root | expect '.[0].flows | map(.dst) | sort == ["10.9.1.2", "10.9.2.2"]'
	aqmtc -j top dev d0 interval 10ms count 1 | jq -s . | expect 'map(.kind) == ["green_mq"]'
}

test_shape_makes_an_ifb_with_several_queues() {
	sink
	ifb_queues() { ip -d -j link show ifb-d0 | jq '.[0].num_tx_queues'; }
	aqmtc shape dev d0 upload 5mbit download 9mbit
	[ "$(ifb_queues)" = 1 ]
	refuses 2 'max must be' aqmtc shape dev d0 download 9mbit fifa_mq min 9 max 3
	[ "$(ifb_queues)" = 1 ]
	aqmtc shape dev d0 upload 5mbit download 9mbit green_mq
	[ "$(ifb_queues)" -ge 2 ]
	aqmtc -j shape dev d0 | expect '.[0] | [.upload, .download] | all(.kind == "green_mq") and .[1].options.ingress'
	queues ifb-d0 | expect 'length >= 2 and all(.options.bandwidth == 1125000)'
	aqmtc shape dev d0 off
	aqmtc -j qdisc show | expect 'all(.kind == "noqueue")'
}

test_the_kernel_loads_the_module_for_either_name() {
	sink
	eventually 20 rmmod sch_fifa
	aqmtc qdisc add dev d0 root fifa_mq
	[ "$(modprobe -R sch_fifa_mq)" = sch_fifa ]
}

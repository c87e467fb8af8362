# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# How green_mq and fifa_mq share one rate. It needs virtual time.

# flood ADDRESS RATE ARGUMENT...
flood() { aqm-lab send "$1" --count 1000000000 --size 1458 --rate "$2" "${@:3}" & }

# Each queue's Mbit/s over the next 4 s.
rates() {
	aqmtc -j watch dev d0 interval 4s count 1 |
		jq -cs 'map(select(.drain_rate and .parent)) | sort_by(.parent) | map(.rate / 125000)'
}

set_up() {
	sink numtxqueues 3
	steer d0 3
	aqmtc qdisc add dev d0 root "$@"
}

test_queues_get_what_their_flows_are_due_and_leave_the_rest() {
	local kind
	set_up pfifo
	flood 10.9.1.2 30mbit --flows 5
	flood 10.9.2.2 6mbit
	flood 10.9.3.2 1mbit
	for kind in "${MQ_KINDS[@]}"; do
		aqmtc qdisc replace dev d0 root "$kind" bandwidth 25mbit
		sleep 4
		rates | expect '(.[0] / .[1] | . > 4.7 and . < 5.3) and .[2] > 0.99 and (add | . > 24.75 and . < 25.25)'
	done
}

test_the_total_holds_in_each_second_and_a_flow_that_moves_has_its_share_at_once() {
	set_up green_mq bandwidth 60mbit
	flood 10.9.1.2 60mbit --flows 4
	flood 10.9.1.3 15mbit
	flood 10.9.2.2 15mbit
	sleep 4
	aqmtc -j watch dev d0 root interval 1s count 4 >seconds &
	local total=$!
	aqmtc -j watch dev d0 interval 10ms count 200 >moments &
	sleep 1.005
	tc filter add dev d0 egress pref 1 protocol ip flower dst_ip 10.9.1.3 action skbedit queue_mapping 2
	wait $total $!
	jq -s 'map(.rate / 7500000)' seconds | expect 'length == 4 and all(. > 0.99 and . < 1.01)'
	# The first moment with any packet is only partly the flow's.
	jq -s 'map(select(.parent | values | endswith(":3")) | .rate / 1250000 | select(. > 0))' moments |
		expect '.[1] > 0.7 and (.[1:11] | add / 10 | . > 0.85 and . < 1.2)'
}

test_classes_and_hosts_are_fair_across_queues() {
	set_up green_mq bandwidth 32mbit dual-dsthost
	flood 10.9.1.2 40mbit --flows 2
	flood 10.9.2.2 12mbit --tos 184
	flood 10.9.3.2 4mbit --flows 2 --tos 32
	sleep 4
	rates | expect '(.[1] - 8 | fabs) < 0.4 and (.[2] - 2 | fabs) < 0.2 and add > 31.6'
	pkill aqm-lab
	# The host .7 has flows in two queues.
	tc filter add dev d0 egress pref 1 protocol ip flower ip_proto udp dst_port 99 action skbedit queue_mapping 2
	flood 10.9.1.2 24mbit
	flood 10.9.2.7 18mbit --flows 3
	flood 10.9.2.7 6mbit --port 99
	sleep 6
	rates | expect '(.[0] - 16 | fabs) < 1.6 and (.[1] / .[2] | . > 2.5 and . < 3.5) and add > 31.6'
}

test_on_one_queue_it_is_the_plain_kind() {
	sink
	local kind
	for kind in green green_mq; do
		aqmtc qdisc replace dev d0 root "$kind" bandwidth 1mbit
		send 10.9.0.2 --count 100 --flows 4
		sleep 0.504
		stats d0 | jq -c '[.packets, .qlen, .drops, .options]' >"$kind"
	done
	expect '.[0] > 50 and .[1] > 30' <green
	diff green green_mq
}

test_tcp_through_shape_and_autorate() {
	path 40ms
	tc -n r qdisc add dev a root tbf rate 10mbit burst 3k limit 1200k
	aqmtc -n a shape dev r download 8mbit green_mq
	transfer b 10.1.0.2 -t 3000 -P 12 >/dev/null 2>&1 &
	sleep 10
	aqmtc -n a -j watch dev ifb-r interval 10s count 1 | jq -s . |
		expect '(.[0].rate | . > 850000 and . < 1000000) and (.[1:] | all(.rate > 0))'
	nsenter --net=/run/netns/a aqmtc autorate dev r reflector 10.2.0.2 green_mq 2>/dev/null &
	sleep 20
	aqmtc -n a -j watch dev ifb-r root interval 20s count 1 | expect '.kind == "green_mq" and .options.target == 15000 and .rate > 1000000'
	at a ping -q -w 10 -i 0.1 10.2.0.2 | awk -F/ '/^rtt/ { print $5 }' | expect '. < 100'
}

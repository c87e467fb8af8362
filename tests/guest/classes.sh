# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Classes, filters, and what is written into packets. Nothing here depends on the clock's pace.

# sent_by_class DEVICE COUNTS: the packets that each class has sent, as a JSON list.
sent_by_class() { eventually 10 has "$1" "(.classes | map(.sent_packets)) == $2"; }

# capture COUNT FILTER COMMAND...: what leaves d0 while the command runs, into the file "captured".
capture() {
	tcpdump -nvvli d0 -c "$1" "$2" >captured 2>listening &
	eventually 20 grep -q listening listening
	"${@:3}"
	wait $!
}

test_lines_of_cake_and_fq_codel_are_taken_and_shown_again() {
	sink
	local line tool shown
	for line in 'diffserv8 triple-isolate nat wash ack-filter-aggressive fwmark 0xf0 rtt 20ms docsis' \
		'precedence hosts memlimit 1mb internet' 'flows besteffort' 'flowblind' \
		'flows 1024 quantum 300 interval 50ms memory_limit 4Mb ce_threshold 1ms ce_threshold_selector 0x1/0x1'; do
		for tool in 'tc qdisc add dev d0 root fifa' 'aqmtc shape dev d0 upload 1mbit'; do
			# shellcheck disable=SC2086 # these are words
			$tool $line
			stats d0 | jq .options >first
			shown=$(tc qdisc show dev d0 | sed -E 's/.*(preset )/\1/')
			tc qdisc del dev d0 root
			# shellcheck disable=SC2086
			aqmtc qdisc add dev d0 root "$(jq -r 'if has("base") then "fifa" else "green" end' first)" $shown
			stats d0 | jq .options | diff first -
			tc qdisc del dev d0 root
		done
	done
	aqmtc qdisc add dev d0 root green pppoe-llcsnap
	tc qdisc show dev d0 | grep -F ' atm overhead 40 '
	refuses 0 'need rounds' aqmtc qdisc change dev d0 root green norounds diffserv4
	has d0 '.options.diffserv == "besteffort" and (.classes | length) == 1'
}

test_the_dscp_chooses_the_class_in_any_frame() {
	sink
	ip address add fd09::1/64 dev d0 nodad
	ethtool -K d0 tx-udp-segmentation on >/dev/null
	aqmtc qdisc add dev d0 root green bandwidth 10mbit diffserv4
	send 10.9.0.2 --count 2 --tos 32
	send fd09::2 --count 3 --tos 136
	send 10.9.0.2 --count 4 --tos 184 --pppoe d0
	send 10.9.0.2 --count 1 --tos 4 --segments 5
	send 10.9.0.2 --count 6
	sent_by_class d0 '[7, 6, 3, 4]'
	tc -s -j qdisc show dev d0 | expect '.[0].classes | map(.name) == ["bulk", "best-effort", "video", "voice"]'
	# A flow is listed only while it sends.
	aqm-lab send fd09::2 --count 1000000 --rate 100kbit --tos 136 &
	eventually 30 has d0 'any(.flows[]; .dst == "fd09::2" and .class == 3 and .protocol == 17)
		and any(.hosts[]; .src == "fd09::1" and .flows == 1)' -d
}

test_a_flow_changes_its_class_with_its_priority_its_mark_or_its_dscp() {
	sink
	aqmtc qdisc add dev d0 root handle 7: green diffserv4 fwmark 0xf00
	# A connected socket's packets all come with one hash, and need no parsing.
	exec 3>/dev/udp/10.9.0.2/9
	ten() { for _ in {1..10}; do echo >&3; done; }
	ten
	at_exit() { nft "flush ruleset; add table ip t; add chain ip t c { type filter hook postrouting priority 0; }; add rule ip t c $*"; }
	at_exit meta priority set 7:3
	ten
	at_exit meta priority set 7:3 meta mark set 0x100
	ten
	at_exit ip dscp set ef
	ten
	sent_by_class d0 '[10, 10, 10, 10]'
}

test_filters_choose_the_class_and_the_flow_and_may_take_the_packet() {
	sink
	ip link add d1 up type dummy
	tc qdisc add dev d0 root handle 1: htb default 1
	tc class add dev d0 parent 1: classid 1:1 htb rate 100mbit
	aqmtc qdisc add dev d0 parent 1:1 handle 7: fifa
	tc -batch - <<-END
		filter add dev d0 parent 7: protocol ip u32 match ip dport 1 0xffff action skbedit priority 7:1
		filter add dev d0 parent 7: protocol ip u32 match ip dport 2 0xffff classid 0:5
		filter add dev d0 parent 7: protocol ip u32 match ip dport 3 0xffff action drop
		filter add dev d0 parent 7: protocol ip u32 match ip dport 4 0xffff action mirred egress redirect dev d1
	END
	local port
	for port in 1 2 3 4 5; do send 10.9.0.2 --count 6 --flows 3 --port "$port"; done
	sent_by_class d0 '[6, 12, 0]'
	has d0 '.drops == 6 and (.flows | map(.dport) | sort) == [1, 1, 1, 2, 5, 5, 5]' -d
	ip -s -j link show d1 | expect '.[0].stats64.tx.packets >= 6'
	drained 'any(.kind == "htb" and .packets == 18)'
	tc filter del dev d0 parent 7:
	send 10.9.0.2 --count 2 --port 3
	sent_by_class d0 '[6, 14, 0]'
	aqmtc qdisc replace dev d0 parent 1:1 handle 8: eaqm_edge
	refuses 2 '' tc filter add dev d0 parent 8: matchall classid 0:1
}

test_shape_keeps_filters_and_trusts_no_stranger_s_marks() {
	sink
	aqmtc shape dev d0 upload 1mbit download 5mbit
	aqmtc -j shape dev d0 | expect '.[0] | [.upload, .download] | map(.options.diffserv) == ["diffserv3", "besteffort"]'
	tc filter add dev d0 parent a90: matchall action skbedit priority a90:3
	aqmtc shape dev d0 upload 2mbit download 5mbit diffserv4
	aqmtc -j shape dev d0 | expect '.[0] | [.upload, .download] | all(.options.diffserv == "diffserv4")'
	send 10.9.0.2 --count 2
	sent_by_class d0 '[0, 0, 2, 0]'
	refuses 1 'filters that would be lost' aqmtc shape dev d0 upload 2mbit fifa
}

test_wash_clears_the_dscp_and_keeps_ecn_and_the_checksum() {
	sink
	ip address add fd09::1/64 dev d0 nodad
	# shellcheck disable=SC2317 # capture calls it
	both() { send 10.9.0.2 --tos 186 && send fd09::2 --tos 185; }
	local kind
	for kind in "${KINDS[@]}"; do
		aqmtc qdisc replace dev d0 root "$kind" wash
		capture 2 udp both
		grep -F 'tos 0x2,ECT(0)' captured
		grep -F 'class 0x01' captured
		if grep 'bad cksum' captured; then fail "$kind has broken the header's checksum"; fi
		[ "$kind" != green ] || sent_by_class d0 '[0, 0, 2]'
	done
}

test_metrics_name_every_instance() {
	sink numtxqueues 2
	local odd="d\"1\\"
	ip link add "$odd" up type dummy
	tc qdisc add dev d0 root handle 1: mq
	aqmtc qdisc add dev d0 parent 1:1 green diffserv3
	aqmtc qdisc add dev d0 parent 1:2 green diffserv3
	aqmtc qdisc add dev "$odd" root handle 5: 2rred bandwidth 8mbit
	send 10.9.0.2 --count 8 --flows 8 --tos 184
	aqmtc metrics >all
	awk '/^aqm_class_sent_packets_total.*"voice"/ { sum += $2; n++ } END { print n, sum }' all | diff - <(echo 2 8)
	grep -Fx 'aqm_bandwidth_bytes_per_second{device="d\"1\\",handle="5:",kind="2rred",parent="root"} 1000000' all
	aqmtc metrics dev lo | diff - /dev/null
}

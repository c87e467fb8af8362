# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The EAQM agents: their peers, keys, addresses and logs.

# shellcheck source=tests/guest/edges.sh
. ./edges.sh

test_membership_is_learned_and_changes() {
	set_up
	printf '10.2.0.0/25\r\nfd02::/64\r\n' >list
	seq 0 199 | sed 's|.*|10.3.&.0/24|' >>list
	egress --announce-file list
	ingress --peer fd02::2
	eventually 5 edge '.prefixes == 202'
	aggregate '.peer == "fd02::2" and .state == "live" and (.rtt - 40000 | fabs) < 2000 and .probability == 0'
	at a aqm-lab send 10.2.0.9 --count 3
	at a aqm-lab send fd02::9 --count 2
	at a aqm-lab send 10.2.0.200 --count 7
	edge '.aggregates[0].packets == 5 and .unclassified >= 7'
	eventually 5 edge '.probes > 3'
	echo 10.2.0.128/25 >list
	kill -HUP "$egress"
	eventually 5 edge '.prefixes == 1'
	at a aqm-lab send 10.2.0.200 --count 7
	aggregate '.packets == 12'
	aqmtc -n a -s qdisc show dev r | grep 'aggregate peer fd02::2 port 7479 state live rtt 4.*feedback_age'
}

test_one_agent_is_both_and_announcements_are_limited() {
	set_up
	aqmtc -n b qdisc add dev r parent "$(tc -n b -j qdisc show dev r | jq -r '.[0].handle')1" eaqm_edge
	egress --announce 10.2.0.0/24,0.0.0.0/0,10.8.0.0/16 --dev r --peer 10.1.0.2
	ingress --peer 10.2.0.2=10.2.0.0/16 --announce 10.1.0.0/24
	eventually 5 edge '.prefixes == 1 and .aggregates[0].state == "live"'
	eventually 5 has r '.prefixes == 1 and .aggregates[0].state == "live"' -n b
}

test_a_thousand_aggregates() {
	set_up
	tc -n r qdisc del dev b root
	ip -n b route add local 10.4.0.0/16 dev lo
	ip -n r route add 10.4.0.0/16 via 10.2.0.2
	local index peers=() prefixes=()
	for index in {0..1023}; do
		prefixes+=(--announce "10.$((64 + index / 256)).$((index % 256)).0/24")
		peers+=(--peer "10.4.$((index / 200)).$((index % 200 + 1))=${prefixes[-1]}")
	done
	egress "${prefixes[@]}"
	ingress "${peers[@]}" --interval 500ms 2>/dev/null
	sleep 12
	at a aqm-lab send 10.67.255.1 --count 3
	edge '.prefixes == 1024 and (.aggregates | length == 1024 and all(.state == "live") and .[1023].packets == 3)'
}

answers() { at b nstat -asz Udp6OutDatagrams UdpOutDatagrams | awk '/^Udp/ { sum += $2 } END { print sum }'; }

test_forged_replayed_truncated_and_oversized_probes_get_no_answer() {
	set_up
	egress --announce 10.2.0.0/24
	ingress --peer 10.2.0.2
	eventually 5 aggregate '.state == "live"'
	at r tcpdump -i b -c 1 -w capture udp dst port 7479 2>/dev/null
	stop TERM "$ingress"
	sleep 1
	# After the capture file's headers and the Ethernet, IP and UDP headers.
	tail -c +83 capture >probe
	[ "$(head -c 4 probe)" = EAQM ]
	head -c 50 probe >truncated
	cat probe /dev/zero | head -c 1400 >oversized || true
	{ head -c 16 probe && printf '\1' && tail -c +18 probe; } >forged
	local before file
	before=$(answers)
	for file in probe truncated oversized forged; do
		at a bash -c "cat $file >/dev/udp/10.2.0.2/7479"
	done
	aqmtc eaqm genkey >key
	ingress --peer 10.2.0.2
	sleep 3
	[ "$before" -gt 0 ]
	[ "$(answers)" = "$before" ]
	aggregate '.state == "peer-silent"'
}

test_feedback_keeps_the_size_table() {
	set_up
	egress --announce 10.2.0.0/24
	ingress --peer 10.2.0.2
	eventually 5 aggregate '.state == "live"'
	local overhead
	for overhead in 40 32; do
		tc -n a qdisc change dev r root stab overhead "$overhead" linklayer atm eaqm_edge
		sleep 2
		tc -n a -d qdisc show dev r | grep "linklayer atm overhead $overhead "
		aggregate '.feedback_age < 500000'
	done
}

live() { aggregate '.state == "live" and .feedback_age < 500000'; }
logged() { eventually 20 grep -q "$2" "$1"; }

test_it_works_behind_nat_toward_any_address_of_the_egress() {
	set_up
	masquerade
	ip -n b address add 10.4.0.1/32 dev lo
	ip -n b address add fd04::1/128 dev lo
	ip -n r route add 10.4.0.1 via 10.2.0.2
	ip -n r route add fd04::1 via fd02::2
	egress --announce 10.2.0.0/24 2>egress.log
	ingress --peer 10.4.0.1 --peer fd04::1
	eventually 10 edge '.aggregates | length == 2 and all(.state == "live")'
	grep '10.2.0.1:.* probes this egress' egress.log
}

test_an_egress_behind_nat_is_reached_through_its_own_probes() {
	set_up
	masquerade
	aqmtc -n b qdisc add dev r parent "$(tc -n b -j qdisc show dev r | jq -r '.[0].handle')1" eaqm_edge
	ingress --peer 10.2.0.2 --announce 10.1.0.0/24
	sleep 1
	egress --announce 10.2.0.0/24 --dev r --peer 10.2.0.1
	eventually 10 live
	eventually 10 has r '.prefixes == 1 and .aggregates[0].state == "live"' -n b
}

test_probes_leave_from_the_source_address() {
	set_up
	ip -n a address add 10.1.0.9/24 dev r
	ip -n a address add fd01::9/64 dev r nodad preferred_lft 0
	ip -n r neighbour add fd01::9 lladdr 02:00:00:00:01:02 dev a
	egress --announce 10.2.0.0/24 2>egress.log
	ingress --peer 10.2.0.2 --peer fd02::2 --source 10.1.0.9 --source fd01::9
	logged egress.log '10.1.0.9:.* probes'
	logged egress.log 'fd01::9]:.* probes'
}

test_a_name_is_looked_up_until_its_host_answers() {
	set_up
	: >hosts
	mount --bind hosts /etc/hosts
	egress --announce 10.2.0.0/24
	RESOLV_MULTI=on ingress --peer Edge.example 2>ingress.log
	logged ingress.log 'edge.example:7479 has no address'
	echo '10.2.0.2 edge.example' >hosts
	eventually 20 aggregate '.state == "live" and .peer == "10.2.0.2"'
	# The host moves, and the first of its new addresses is dead.
	ip -n b address del 10.2.0.2/24 dev r
	ip -n b address add 10.2.0.3/24 dev r
	ip -n b route add default via 10.2.0.1
	printf '%s edge.example\n' fd02::77 10.2.0.3 >hosts
	eventually 30 aggregate '.state == "live" and .peer == "10.2.0.3"'
	logged ingress.log 'edge.example at 10.2.0.3:7479 answers'
}

test_sighup_changes_the_peers_and_disturbs_none_that_stays() {
	set_up
	printf '\xef\xbb\xbf# peers\r\nfd02::2 = 10.3.0.0/16\r\n10.2.0.2=10.2.0.0/25\r\n' >peers
	egress --announce 10.2.0.0/25,10.2.0.128/25,10.3.0.0/16
	ingress --peer-file peers 2>ingress.log
	eventually 5 edge '.prefixes == 2'
	at a aqm-lab send 10.2.0.9 --count 3
	echo 10.2.0.2=10.2.0.0/24 >peers
	kill -HUP "$ingress"
	eventually 5 edge '.aggregates | map(.state) == ["agent-stopped", "live"]'
	at a aqm-lab send 10.2.0.200 --count 2
	edge '.prefixes == 2 and .aggregates[1].packets == 5'
	printf '%s\n' 10.2.0.2 10.2.0.7 10.2.0.8 >peers
	kill -HUP "$ingress"
	eventually 5 edge '.aggregates | map(.peer) == ["10.2.0.7", "10.2.0.2", "10.2.0.8"] and .[1].packets == 5'
	echo 10.2.0.300 >peers
	kill -HUP "$ingress"
	logged ingress.log 'peers: line 1.*going on with the old'
	edge '.prefixes == 3 and .aggregates[1].state == "live"'
}

test_keys_rotate_without_a_gap() {
	set_up
	local old new keys agent
	old=$(<key) new=$(aqmtc eaqm genkey)
	egress --announce 10.2.0.0/24 2>>log
	ingress --peer 10.2.0.2 2>>log
	eventually 5 live
	for keys in "$old $new" "$new $old" "$new"; do
		xargs -n 1 <<<"$keys" >key
		for agent in "$ingress" "$egress"; do
			kill -HUP "$agent"
			sleep 3
			live
		done
	done
	aggregate '.lost_probes == 0'
	if grep -E 'silent|another key' log; then fail 'there was a gap'; fi

	# The old key is worthless now, and an ingress that has it first goes on to its second.
	stop TERM "$ingress"
	printf '%s\n' "$old" "$new" >key
	ingress --peer 10.2.0.2
	logged log 'has another key'
	eventually 10 live
}

test_both_ends_log_silence_a_return_and_a_wrong_key() {
	set_up
	echo 10.2.0.0/24 >list
	egress --announce-file list 2>egress.log
	sleep 1
	mv key right
	aqmtc eaqm genkey >key
	ingress --peer 10.2.0.2 2>ingress.log
	sleep 8
	grep '10.2.0.2:7479 is silent.*another key' ingress.log
	[ "$(grep -c 'from 10.1.0.2:.* another key' egress.log)" = 1 ]
	mv right key
	kill -HUP "$ingress"
	logged ingress.log '10.2.0.2:7479 answers'
	logged egress.log '10.1.0.2:.* probes this egress'

	echo '# nothing' >list
	kill -HUP "$egress"
	logged egress.log 'list holds no prefix'
	sleep 1
	edge '.prefixes == 1'
	ip -n a route del default
	logged ingress.log 'is silent: cannot send to it: Network is unreachable'
	logged egress.log '10.1.0.2:.* has stopped probing'
}

test_bad_arguments_are_refused() {
	set_up
	echo secret >short
	refuses 1 '64 hexadecimal digits' aqmtc eaqm agent --key-file short --announce 10.0.0.0/8
	: >empty
	refuses 1 'empty holds no prefix' aqmtc eaqm agent --key-file key --announce-file empty
	refuses 1 'empty holds no peer' aqmtc eaqm agent --key-file key --dev lo --peer-file empty
	refuses 1 "not an IP address or a host's name" aqmtc eaqm agent --key-file key --dev lo --peer 10.2.0.300
	refuses 1 'not an address of this host' aqmtc -n a eaqm agent --key-file key --dev r --peer 10.2.0.2 --source 10.1.0.77
	refuses 1 'host bits' aqmtc eaqm agent --key-file key --announce 10.0.0.1/8
	refuses 1 'Cannot find device' aqmtc eaqm agent --key-file key --dev nope --peer 10.2.0.2
	refuses 1 '--dev' aqmtc eaqm agent --key-file key --peer 10.2.0.2
}

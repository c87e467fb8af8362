# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# aqmtc autorate in a, behind the modem r. The reflectors are in b. It needs virtual time.
# Figures are means over many seconds, and their bounds are far from what tests/scenarios measure.

REFLECTORS=(10.2.0.{2,3,4})

# line UP DOWN: the modem's rates in Mbit/s. Unshaped, its queues reach about a second.
line() {
	tc -n r qdisc replace dev b root tbf rate "$1mbit" burst 3k limit 600k
	tc -n r qdisc replace dev a root tbf rate "$2mbit" burst 3k limit 1200k
}

set_up() {
	path 40ms
	for address in "${REFLECTORS[@]:1}"; do ip -n b address add "$address/24" dev r; done
	line 4 10
}

# It has the two capabilities that it is said to need, and no more.
autorate() {
	local needed=-all,+net_admin,+net_raw
	nsenter --net=/run/netns/a setpriv --reuid 65534 --inh-caps $needed --ambient-caps $needed \
		aqmtc autorate dev r "$@" 2>>log &
	daemon=$!
	eventually 10 state '.probes > 0'
}

status() { aqmtc -n a -j watch dev r root interval 1ms count 1 | jq .autorate; }
state() { status | expect "$1"; }
# The two rates in Mbit/s, as the qdiscs have them.
rates() { aqmtc -n a -j shape dev r | jq -c '.[0] | [.upload, .download] | map(.options.bandwidth / 125000)'; }

load() {
	transfer a 10.2.0.2 -t 3000 -P 3 >/dev/null 2>&1 &
	transfer b 10.1.0.2 -t 3000 -P 3 >/dev/null 2>&1 &
}

carried() { aqmtc -n r -s -j qdisc show dev "$1" | jq '.[0].bytes'; }

# follows UP DOWN [RTT]: over the next 20 s, it carries 70% of so many Mbit/s, and adds under 60 ms to a ping.
follows() {
	local up down ping
	up=$(carried b) down=$(carried a)
	ping=$(at a ping -q -w 20 -i 0.1 10.2.0.2 | awk -F/ '/^rtt/ { print $5 }')
	jq -cn "[$((($(carried b) - up) / (25000 * $1))), $((($(carried a) - down) / (25000 * $2))), $ping - ${3:-40}]" |
		expect ".[0] >= 70 and .[1] >= 70 and .[2] < 60 # at $*, with $(status | jq -c .)"
}

test_it_follows_both_directions_and_leaves_them_shaped() {
	set_up
	autorate reflector "${REFLECTORS[@]}"
	load
	sleep 10
	follows 4 10
	state '.state == "busy" and .one_way and .reflectors == 3 and .upload.cuts > 0 and .download.cuts > 0'
	line 12 4
	sleep 10
	follows 12 4
	awk '/VmHWM/ { print $2 }' "/proc/$daemon/status" | expect '. < 10000'
	aqmtc -n a watch dev r count 1 | grep -A2 '^ autorate state busy' | grep '^  download action .* line_rate .*bit'
	aqmtc -n a metrics | grep '^aqm_autorate_line_rate_bytes_per_second{device="r",direction="upload"} [1-9]'

	kill "$daemon"
	wait "$daemon"
	rates | expect '.[0] > 4 and .[0] < 14 and .[1] > 3 and .[1] < 11'
	state '. == null'
	# The next one starts on a line that has been left to fill up.
	aqmtc -n a shape dev r off
	sleep 20
	autorate reflector "${REFLECTORS[@]}"
	sleep 30
	follows 12 4
	kill -KILL "$daemon"
	rates | expect '.[0] > 3 and .[0] < 24 and .[1] > 1 and .[1] < 8'
}

test_echoes_will_do_over_either_ip_version() {
	set_up
	at b nft 'add table ip f; add chain ip f in { type filter hook input priority 0; }; add rule ip f in icmp type timestamp-request drop'
	load
	for reflector in 10.2.0.2 fd02::2; do
		aqmtc -n a shape dev r off
		autorate reflector "$reflector" fifa
		sleep 20
		follows 4 10
		state '(.one_way | not) and .reflectors == 1'
		grep -x "autorate: $reflector answers without the time" log
		kill "$daemon"
		wait "$daemon"
	done
}

test_an_agent_will_do_and_may_restart() {
	set_up
	aqmtc eaqm genkey >key
	agent() { nsenter --net=/run/netns/b aqmtc eaqm agent --key-file key --announce 10.2.0.0/24 & }
	agent
	local first=$!
	autorate agent fd02::2 key-file key upload 1mbit.. download ..8mbit
	load
	sleep 10
	follows 4 8
	kill "$first"
	eventually 10 state '.state == "blind" and .reflectors == 0'
	rates | expect '.[0] > 2.5 and .[0] < 5 and .[1] > 5 and .[1] <= 8'
	agent
	line 2 10
	eventually 10 state '.state == "busy" and .one_way'
	sleep 20
	follows 2 8
}

test_an_idle_line_is_probed_rarely() {
	set_up
	autorate reflector "${REFLECTORS[@]}"
	sleep 10
	local before
	before=$(counter b IcmpInMsgs)
	sleep 60
	echo $(($(counter b IcmpInMsgs) - before)) | expect '. > 20 and . < 40'
	state '.state == "idle" and .upload.cuts == 0'
}

test_an_outage_and_a_longer_route() {
	set_up
	autorate reflector "${REFLECTORS[@]}"
	load
	sleep 15
	tc -n b qdisc change dev r root netem delay 40ms loss 100% limit 100000
	eventually 15 state '.state == "blind"'
	tc -n b qdisc change dev r root netem delay 70ms loss 0% limit 100000
	sleep 40
	follows 4 10 70
}

test_a_device_that_is_redialled_is_set_up_again() {
	set_up
	autorate reflector "${REFLECTORS[@]}" upload 1mbit..6mbit
	ip -n a link del dev r
	eventually 5 grep 'waiting: Cannot find device "r"' log
	ip link add r netns a type veth peer name a netns r
	ip -n r -batch - < <(printf '%s\n' 'address add 10.1.0.1/24 dev a' 'link set dev a up')
	ip -n a -batch - < <(printf '%s\n' 'address add 10.1.0.2/24 dev r' 'link set dev r up' 'route add default via 10.1.0.1')
	line 4 10
	eventually 10 state '.state == "busy" and .one_way'
	load
	sleep 10
	follows 4 10
}

test_it_gives_way_to_another_tool_and_shape_says_so() {
	set_up
	autorate reflector 10.2.0.2 upload 3mbit download 7mbit
	refuses 1 'another autorate is running on r' aqmtc -n a autorate dev r reflector 10.2.0.3
	tc -n a qdisc replace dev r root cake bandwidth 1mbit
	eventually 5 grep 'waiting: another tool or command has put cake where the upload of r' log
	state '.state == "waiting"'
	refuses 0 'Warning: another tool or command has put cake where the upload of r' aqmtc -n a shape
	refuses 0 'Warning: autorate is running on r' aqmtc -n a shape dev r upload 2mbit
	eventually 5 state '.state != "waiting"'
	rates | expect '. == [3, 7]'
}

test_what_it_cannot_do_changes_nothing() {
	set_up
	local start=(aqmtc -n a autorate dev r)
	refuses 1 'there is nothing to probe' "${start[@]}"
	refuses 1 'no-key' "${start[@]}" agent 10.2.0.2 key-file no-key
	refuses 1 'needs CAP_NET_RAW' at a setpriv --bounding-set -net_raw aqmtc autorate dev r reflector 10.2.0.2
	refuses 2 'CAP_NET_ADMIN' at a setpriv --bounding-set -net_admin aqmtc autorate dev r reflector 10.2.0.2
	aqmtc -n a -j shape | expect '. == []'
}

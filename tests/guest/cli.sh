# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# aqmtc against the real modules.

options() { aqmtc qdisc show dev d0 | sed 's/.*refcnt [0-9]* //'; }

test_what_show_prints_is_accepted_again() {
	sink
	local kind extra shown
	for kind in "${KINDS[@]}"; do
		for extra in '' 'preset paper capacity 155mbit' 'bandwidth 1234560bit overhead 18 mpu 64 noecn limit 77' \
			'bandwidth 1mbit overhead -4 ptm ingress no-split-gso' 'bandwidth 1mbit pppoe-vcmux split-gso'; do
			# shellcheck disable=SC2086
			aqmtc qdisc add dev d0 root "$kind" $extra
			shown=$(options)
			aqmtc qdisc del dev d0 root
			# shellcheck disable=SC2086
			aqmtc qdisc add dev d0 root "$kind" $shown
			[ "$(options)" = "$shown" ] || fail "$shown became $(options)"
			aqmtc qdisc del dev d0 root
		done
	done
}

test_rates_are_exact() {
	sink
	aqmtc q a dev d0 root green bandwidth 100gbit
	[[ $(options) == *'bandwidth 100Gbit '* ]]
	has d0 '.options.bandwidth == 12500000000'
	aqmtc q c dev d0 root green capacity 100mbps
	has d0 '.options.capacity == 100000000 and .options.bandwidth == null'
	aqmtc q c dev d0 root green capacity auto
	has d0 '.drain_rate == 0'
}

test_change_keeps_the_rest_and_a_refused_one_alters_nothing() {
	sink
	aqmtc qdisc add dev d0 root handle 1: 2rred bandwidth 8kbit rtt 50ms bmin 500 limit 3000
	send 10.9.0.2 --count 20
	aqmtc qdisc change dev d0 root 2rred limit 2000
	has d0 '.options | .limit == 2000 and .rtt == 50000 and .bandwidth == 1000'
	has d0 '.qlen > 5 and .drops == 0'
	local before
	before=$(options)
	refuses 2 'must increase' aqmtc qdisc change dev d0 root 2rred limit 5 bflat 400
	refuses 2 'not both' aqmtc qdisc change dev d0 root 2rred limit 5 bandwidth 1mbit capacity 1mbit
	[ "$(options)" = "$before" ]
	# The wait that was computed at the old rate must not outlast it.
	aqmtc qdisc change dev d0 handle 1: 2rred bandwidth unlimited
	eventually 3 drained true
}

test_2rred_derives_the_thesis_thresholds() {
	sink
	local row
	for row in '155 89 134' '622 357 446' '1000 575 687'; do
		read -r mbit bmin bflat <<<"$row"
		aqmtc qdisc replace dev d0 root 2rred capacity "${mbit}mbit"
		has d0 ".options | (.bmin - $bmin | fabs) <= 1 and (.bflat - $bflat | fabs) <= 1"
	done
}

test_errors_name_cause_and_remedy() {
	sink
	refuses 1 'is not a rate' aqmtc qdisc add dev d0 root green bandwidth fast
	refuses 1 'outside 1 to 1000000' aqmtc qdisc add dev d0 root green limit 0
	refuses 1 'Did you mean bandwidth' aqmtc qdisc add dev d0 root green bandwith 1mbit
	refuses 1 'Cannot find device "nope"' aqmtc qdisc add dev nope root green
	refuses 1 'Cannot open network namespace' aqmtc -n nope qdisc show
	refuses 2 'CAP_NET_ADMIN' setpriv --reuid 65534 aqmtc qdisc add dev d0 root green
	refuses 2 'modprobe sch_absent' aqmtc qdisc add dev d0 root absent
	refuses 2 'show" lists' aqmtc qdisc del dev d0 root
	aqmtc qdisc add dev d0 root handle 1: green
	refuses 2 'use replace' aqmtc qdisc add dev d0 root green
	refuses 2 'use replace' aqmtc qdisc change dev d0 handle 1: fifa limit 5
	refuses 1 'outside 16 to 32768' aqmtc qdisc change dev d0 root green flows 65537
	aqmtc qdisc add fifa help | grep 'base red|pi|rem' >/dev/null
}

test_show_lists_every_kind_as_tc_does() {
	sink
	tc qdisc add dev d0 root handle 1: prio bands 8
	tc qdisc add dev d0 clsact
	local band=0 kind
	for kind in fq_codel cake 'netem delay 1ms' fq sfb 'tbf rate 1mbit burst 5k limit 9k' pie; do
		# shellcheck disable=SC2086
		tc qdisc add dev d0 parent "1:$((++band))" $kind
	done
	send 10.9.0.2 --count 5
	eventually 3 drained true
	local generic='map(del(.options) | {kind, handle, dev, parent, root, refcnt, bytes, packets, drops, backlog, qlen})'
	diff <(aqmtc -s -j qdisc | jq "$generic") <(tc -s -j qdisc | jq "$generic")
	aqmtc qdisc add dev d0 parent 1:8 handle 20: purple
	aqmtc -stats -json -pretty qd ls dev d0 parent 1:8 | expect 'length == 1 and .[0].handle == "20:"'
}

test_batch_and_namespace() {
	ip netns add n
	ip -n n link add d0 type dummy
	printf '\xef\xbb\xbf# set up\r\n\r\nqdisc add dev d0 root green \\\r\n  limit 9\r\nqdisc change dev "d0" root green noecn\r\n' >good
	aqmtc -n n -batch good
	has d0 '.options | .limit == 9 and .ecn == false' -n n
	printf 'qdisc change dev d0 root green limit 5\nqdisc chnage\nqdisc change dev d0 root green ecn\n' >bad
	refuses 1 'Command failed bad:2' aqmtc -n n -b bad
	has d0 '.options.limit == 9' -n n
	refuses 1 'Command failed -:2' aqmtc -n n -force -b - <bad
	has d0 '.options | .limit == 5 and .ecn' -n n
}

test_comments_and_continued_lines_lose_no_text() {
	sink
	ip link add d1 type dummy
	cat >file <<-'END'
		# from C:\
		qdisc replace dev d0 root green \
		  bandwidth 20mbit \ # the line
		#  target 5ms \
		  limit 100 rtt-table 'a #1' # see C:\
		qdisc replace dev d1 root fifa \
		#  limit 5
		qdisc change dev d1 root fifa noecn # it's "odd
	END
	echo '10.0.0.0/8 5ms' >'a #1'
	local source
	for source in file -; do
		aqmtc -batch "$source" <file
		has d0 '.rtt_prefixes == 1 and (.options | .limit == 100 and .bandwidth == 2500000 and .target != 5000)'
		has d1 '.options | .limit != 5 and .ecn == false'
		aqmtc -batch - <<<$'qdisc del dev d0 root\nqdisc del dev d1 root'
	done
	printf '%s\n' "qdisc replace dev d0 root green # more \\" 'limit 100' >file
	refuses 1 'Command failed file:2' aqmtc -batch file
}

test_a_batch_file_is_checked_before_it_runs() {
	sink
	echo '10.0.0.0/8 5' >faulty
	local row status cause line
	for row in '1|Did you mean green|qdisc add dev lo root gren' '2|modprobe sch_absent|qdisc add dev lo root absent' \
		'1|Cannot find device|qdisc add dev d9 root green' '1|Cannot find device|qdisc show dev d9' '1|Cannot find device|shape dev d9 off' \
		'1|Cannot find device|shape dev d9 upload 1mbit' '1|cannot read absent|qdisc add dev lo root green rtt-table absent' \
		'1|faulty: line 1|shape dev lo upload 1mbit rtt-table faulty'; do
		IFS='|' read -r status cause line <<<"$row"
		printf '%s\n' 'qdisc add dev d0 root fifa' "$line" >file
		refuses "$status" "$cause*Command failed file:2" aqmtc -batch file
		has d0 '. == null'
	done
	printf '%s\n' 'qdisc add dev lo root pfifo' 'qdisc add dev lo clsact' 'qdisc add dev d0 root fifa rtt-table /dev/stdin' \
		'qdisc add dev d0 root green' 'qdisc change dev d0 root fifa limit 5' >file
	echo '10.0.0.0/8 5ms' | refuses 2 'use replace*Command failed file:4' aqmtc -batch file
	has d0 '.rtt_prefixes == 1 and .options.limit != 5'
	refuses 2 'file:1*file:4' aqmtc -force -batch file </dev/null
	has d0 '.options.limit == 5'
}

test_rtt_table_is_large_and_atomic() {
	sink
	awk 'BEGIN { for (i = 0; i < 60000; i++) printf "11.%d.%d.0/24 7ms\n2001:db8:%x::/48 9ms\n", i / 256, i % 256, i }' >table
	printf '10.9.0.0/16 30ms\n10.9.0.1/32 1ms\n10.9.7.7/32 250ms\n' >>table
	aqmtc qdisc add dev d0 root fifa rtt-table table
	send 10.9.7.7
	has d0 '.rtt_prefixes == 120003 and .rtt_table == 1 and .flows[0].rtt == 250000' -d
	echo '10.9.0.0/16 soon' >>table
	refuses 1 'table: line 120004' aqmtc qdisc change dev d0 root fifa limit 7 rtt-table table
	echo '10.0.0.0/8 5ms' >small
	refuses 2 'greater than min' aqmtc qdisc replace dev d0 root fifa min 9 max 8 rtt-table small
	has d0 '.rtt_prefixes == 120003 and .options.limit != 7'
	aqmtc qdisc change dev d0 root fifa limit 7 rtt-table small
	has d0 '.rtt_prefixes == 1 and .options.limit == 7'
	aqmtc qdisc change dev d0 root fifa rtt-table /dev/null
	has d0 '.rtt_prefixes == 0'
}

test_watch_gives_json_lines() {
	sink
	aqmtc qdisc add dev d0 root purple bandwidth 100kbit
	send 10.9.0.2 --count 60
	aqmtc -j watch dev d0 interval 500ms count 2 | jq -s . | expect 'length == 2 and all(.rate > 5000 and has("probability"))'
}

test_modules_load_on_demand_and_unload() {
	sink
	local kind
	for kind in "${KINDS[@]}"; do
		eventually 20 rmmod "sch_$kind"
		tc qdisc add dev d0 root "$kind"
		refuses 1 'in use' rmmod "sch_$kind"
		tc qdisc del dev d0 root
	done
}

test_a_user_namespace_can_configure() {
	setpriv --reuid 65534 --regid 65534 --clear-groups unshare -Urn sh -ec \
		'ip link add d0 type dummy; aqmtc qdisc add dev d0 root green flows 32768; aqmtc -s -j qdisc show dev d0' |
		expect '.[0].memory < 6100000'
}

# What the qdisc on d0 counts for packets of many sizes.
counted() {
	local before size
	before=$(stats d0 | jq .bytes)
	for size in 12 13 14 15 16 17 62 63 700 1400; do send 10.9.0.2 --size "$size"; done
	echo $(($(stats d0 | jq .bytes) - before))
}

test_a_size_table_outlasts_changes_and_uploads() {
	sink
	echo '10.9.0.0/16 30ms' >table
	local stab plain wanted command
	aqmtc qdisc add dev d0 root green
	plain=$(counted)
	for stab in 'overhead 40 linklayer atm' 'overhead -4' 'mpu 300' 'linklayer atm mtu 65536 tsize 1024 mpu 96' 'linklayer atm mtu 600 tsize 7'; do
		# shellcheck disable=SC2086
		tc qdisc replace dev d0 root stab $stab green
		wanted=$(counted)
		[ "$wanted" != "$plain" ]
		for command in 'change dev d0 root green limit 500' 'replace dev d0 root green noecn' 'change dev d0 root green rtt-table table'; do
			# shellcheck disable=SC2086
			aqmtc qdisc $command
			[ "$(counted)" = "$wanted" ] || fail "after $command, stab $stab counts $(counted), not $wanted"
		done
	done
	aqmtc qdisc replace dev d0 root fifa
	[ "$(counted)" = "$plain" ]
}

test_only_replace_displaces_another_kind() {
	sink
	tc qdisc add dev d0 root handle 1: htb default 1
	tc class add dev d0 parent 1: classid 1:1 htb rate 10mbit
	aqmtc qdisc add dev d0 parent 1:1 green
	echo '10.9.0.0/16 30ms' >table
	refuses 2 'use replace' aqmtc qdisc change dev d0 root green limit 2000
	refuses 2 'use replace' aqmtc qdisc add dev d0 root green
	refuses 2 'use replace' aqmtc qdisc add dev d0 root pfifo
	refuses 2 'use replace' aqmtc qdisc add dev d0 parent 1:1 purple
	refuses 2 'use replace' aqmtc qdisc change dev d0 parent 1:1 fifa rtt-table table
	aqmtc -j qdisc show dev d0 | expect 'map(.kind) == ["htb", "green"]'
	aqmtc qdisc replace dev d0 parent 1:1 handle 7: green rtt-table table
	has d0 '.handle == "7:" and .rtt_prefixes == 1'
	aqmtc qdisc replace dev d0 root fifa
	aqmtc -j qdisc show dev d0 | expect 'map(.kind) == ["fifa"]'
}

test_default_qdiscs_list_each_flow_once_and_give_way_to_a_table() {
	# The setting is the whole host's, and shows only in its first namespace.
	nsenter --net=/proc/1/ns/net sysctl -qw net.core.default_qdisc=green
	trap 'nsenter --net=/proc/1/ns/net sysctl -qw net.core.default_qdisc=pfifo_fast' EXIT
	# The kernel skips them while they are empty. So v1 sends ten segments at once, and d0 takes one at a time.
	ip link add d0 numtxqueues 4 txqueuelen 1 type ifb
	ip link add v1 type veth peer name v0
	ip -batch - < <(printf 'link set %s\n' {d0,v0,v1}' addrgenmode none arp off' {d0,v0,v1}' up')
	ip address add 10.9.0.1/16 dev v1
	aqmtc qdisc add dev v1 root 2rred split-gso
	tc qdisc add dev v0 ingress
	tc filter add dev v0 ingress matchall action mirred egress redirect dev d0
	# Paced: the clock chooses among the slots that a flow may take, and virtual time stands still in a burst.
	send 10.9.0.2 --count 8 --segments 10 --flows 8 --rate 10mbit
	aqmtc -s -d -j qdisc show dev d0 | expect "$OURS | length == 4 and (map(.flows | length) | add) == 8 and all((.flows | length) * 10 == .packets)"
	ip link add d1 up type ifb
	has d1 '.handle == "0:"'
	refuses 2 'by default*use replace' aqmtc qdisc change dev d1 root green limit 5
	echo '10.0.0.0/8 5ms' >table
	aqmtc qdisc replace dev d1 root green bandwidth 10mbit rtt-table table
	has d1 '.rtt_prefixes == 1 and .options.bandwidth == 1250000'
}

test_stab_ingress_and_clsact_are_tcs() {
	sink
	echo '10.9.0.0/16 30ms' >table
	local stab wanted shown hook
	for stab in 'overhead 40 linklayer atm' 'overhead -4 mtu 9000' 'linklayer ethernet mpu 300' 'linklayer adsl mtu 65536 tsize 1024'; do
		# shellcheck disable=SC2086
		tc qdisc add dev d0 root stab $stab green
		wanted=$(counted) shown=$(tc -d qdisc show dev d0 | sed -n 2p | xargs)
		aqmtc qdisc change dev d0 root stab overhead 1 green rtt-table table
		has d0 '.stab == {overhead: 1}' -d
		# shellcheck disable=SC2086
		aqmtc qdisc replace dev d0 stab $stab root fifa
		[ "$(counted)" = "$wanted" ]
		[ "$(aqmtc -d qdisc show dev d0 | sed -n 2p | xargs)" = "$shown" ]
		aqmtc qdisc del dev d0 root
	done
	for hook in ingress clsact; do
		aqmtc qdisc add dev d0 handle ffff: "$hook"
		tc filter add dev d0 ingress matchall action pass
		aqmtc -j qdisc show ingress dev d0 | expect "map(.kind) == [\"$hook\"]"
		[ "$hook" = ingress ] || refuses 2 'another kind' aqmtc qdisc del dev d0 ingress
		aqmtc qdisc del dev d0 "$hook"
	done
}

test_watch_follows_a_renamed_device() {
	ip link add d0 type dummy
	aqmtc qdisc add dev d0 root purple
	aqmtc -j watch dev d0 interval 200ms >samples &
	eventually 10 grep -q '"dev":"d0"' samples
	ip link set d0 name wan
	eventually 10 grep -q '"dev":"wan"' samples
	kill $!
}

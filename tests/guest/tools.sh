# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The distribution's tc with our plugins, and what aqmtc offers around the qdiscs.

test_tc_and_aqmtc_print_the_same() {
	sink
	local kind
	for kind in "${KINDS[@]}"; do
		tc qdisc add dev d0 root "$kind" bandwidth 100gbit limit 77
		tc qdisc change dev d0 root "$kind" noecn
		send 10.9.0.2 --count 5
		# GREEN forgets a flow two windows after its last packet.
		sleep 2.5
		has d0 '.packets == 5 and (.options | .bandwidth == 12500000000 and .limit == 77 and .ecn == false)'
		diff <(tc -s -j qdisc show dev d0 | jq -S .) <(aqmtc -s -j qdisc show dev d0 | jq -S 'map(del(.aggregates))')
		diff -bB <(tc -s qdisc show dev d0) <(aqmtc -s qdisc show dev d0)
		tc qdisc del dev d0 root
	done
}

# OpenWrt's is like that. Here the names are spoilt in the table of symbols.
test_a_tc_that_exports_nothing_prints_the_same() {
	sink
	LC_ALL=C sed -E 's/get_json_writer|jsonw_(name|printf)|addattr_(l|nest)/\U&/g; s/\x00(oneline|use_iec|json)\x00/\U&/g' "$(command -v tc)" >spoilt
	install spoilt tc
	./tc qdisc add dev d0 root purple bandwidth 100mbit limit 77
	has d0 '.options.limit == 77'
	diff <(./tc -s -j qdisc show dev d0 | jq -S .) <(tc -s -j qdisc show dev d0 | jq -S .)
	diff <(./tc -s -o -iec qdisc show dev d0) <(tc -s -o -iec qdisc show dev d0)
}

test_tc_loads_a_small_table_and_lists_flows() {
	sink
	echo '10.9.0.0/16 30ms' >table
	tc qdisc add dev d0 root green rtt-table table
	send 10.9.0.2
	tc -s -p -j class show dev d0 | jq -c . | grep '"rtt":30000,"rtt_source":"table"' >/dev/null
	seq 0 2048 | awk '{ printf "11.%d.%d.0/24 7ms\n", $1 / 256, $1 % 256 }' >table
	refuses 1 'use aqmtc' tc qdisc change dev d0 root green rtt-table table
	refuses 1 'is not a rate' tc qdisc change dev d0 root green bandwidth fast
	refuses 1 'rtt-source' tc qdisc add green help
	has d0 '.rtt_prefixes == 1'
}

test_manual_and_completions_follow_the_declarations() {
	sink
	aqmtc manual >page
	grep -q 'announce\\-file' page
	aqmtc manual 2rred >page
	grep -q '^\.B \\&bflat' page
	[ "$(aqmtc complete qdisc add dev d0 root fifa base | xargs)" = 'red pi rem' ]
	[[ $(aqmtc complete qdisc add dev d0 root | xargs) == *"${KINDS[*]} ${MQ_KINDS[*]}" ]]
	# The tests take their kinds from aqmtc, so those must be the modules that were built.
	diff <(printf 'sch_%s.ko\n' "${KINDS[@]}" | sort) <(ls "/lib/modules/$(uname -r)/updates")
}

test_names_of_links_mean_what_they_do_to_cake() {
	sink
	ip link add d1 type dummy
	local words tool wanted
	for words in ethernet ether-vlan docsis {pppoe,bridged}-ptm pppoa-{vcmux,llc} {pppoe,bridged,ipoa}-{vcmux,llcsnap} \
		conservative raw 'pppoe-ptm ether-vlan ether-vlan' 'atm ethernet' 'atm docsis' 'docsis raw' 'docsis overhead -4' \
		'overhead -10 ether-vlan' 'ethernet conservative mpu 96'; do
		# shellcheck disable=SC2086
		tc qdisc add dev d1 root cake $words
		wanted=$(tc -j qdisc show dev d1 | jq -c '.[0].options | [.overhead, .mpu // 0, .atm // "noatm", if .raw then "frame" else "ip" end]')
		tc qdisc del dev d1 root
		for tool in aqmtc tc; do
			# shellcheck disable=SC2086
			"$tool" qdisc add dev d0 root purple $words
			"$tool" -j qdisc show dev d0 | expect ".[0].options | [.overhead, .mpu, .framing, .\"overhead-from\"] == $wanted and (has(\"underhead\") | not)"
			tc qdisc del dev d0 root
		done
	done
}

test_bare_words_are_shown_completed_and_described() {
	sink
	tc qdisc add dev d0 root green overhead -4 atm dual-dsthost nat no-split-gso
	[[ $(tc qdisc show dev d0) == *' atm overhead -4 '*' egress no-split-gso '*' dual-dsthost nat '* ]]
	aqmtc qdisc change dev d0 root green overhead 6 hosts flows ingress
	has d0 '.options | .overhead == 6 and .hosts == "flows" and .ingress and .framing == "atm"'
	aqmtc -s qdisc show dev d0 >shown
	grep -q ' express_packets 0' shown
	aqmtc complete qdisc add dev d0 root green >completed
	aqmtc qdisc add green help >described
	aqmtc manual green | tr -d "\\\\" >page
	local word file
	for file in completed described page; do
		for word in egress no-split-gso ptm dual-srchost pppoe-llcsnap unlimited; do
			grep -qw -- "$word" "$file" || fail "$file lacks $word"
		done
		if grep -E 'underhead|noingress' "$file"; then fail "$file has a word that is not the user's"; fi
	done
}

test_oneline_iec_and_the_warning_about_bare_times() {
	sink
	refuses 0 'target 15 means 15 microseconds' aqmtc qdisc add dev d0 root green bandwidth 2mibit target 15
	refuses 0 'target 16 means 16 microseconds' tc qdisc change dev d0 root green target 16
	aqmtc -s -o qdisc show dev d0 >shown
	[ "$(wc -l <shown)" = 1 ]
	local tool
	for tool in aqmtc tc; do
		[[ $("$tool" -s -o qdisc show dev d0) == *' drain_rate '*'\  rtt_socket '*'\  probability '* ]]
		[[ $("$tool" -iec qdisc show dev d0) == *' bandwidth 2Mibit '* ]]
	done
	aqmtc qdisc change dev d0 root green bandwidth 0
	has d0 '.options.bandwidth == null'
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# aqmtc shape. The router is r, and its device b faces the provider. These need virtual time.

shape() { aqmtc -n r shape dev b "$@"; }
shaped() { aqmtc -n r -s -j shape dev b | expect ".[0] | $1"; }
reaches() { at a ping -qc 1 -W 2 10.2.0.2 >/dev/null; }

# Everything that the command may touch.
everything() {
	ip -n r -j link | jq -c 'map([.ifname, .mtu, .flags])'
	tc -n r qdisc
	tc -n r filter show dev b ingress
	tc -n r filter show dev b egress
}

unchanged() { diff before <(everything); }

set_up() {
	path 10ms
	eventually 5 reaches
	everything >before
}

# carries MBIT IPERF3_ARGUMENT...: TCP between a and b gets most of that rate, and no more.
carries() {
	transfer a 10.2.0.2 -J -t 12 -O 3 -P 4 -l 8K "${@:2}" |
		expect ".end.sum_received.bits_per_second / 1e6 | . > 0.8 * $1 and . < $1"
}

test_both_directions_are_shaped_and_off_leaves_nothing() {
	set_up
	shape upload 2mbit download 6mbit docsis
	shaped '.upload | .kind == "green" and .dev == "b" and (.options | .bandwidth == 250000 and .overhead == 18 and (.ingress | not) and .hosts == "dual-srchost" and .nat)'
	shaped '.download | .kind == "green" and .dev == "ifb-b" and (.options | .bandwidth == 750000 and .overhead == 18 and .ingress and .hosts == "dual-dsthost" and .nat)'
	carries 2
	carries 6 -R
	at a ping -qc 1 fd02::2
	[[ $(aqmtc -n r shape) == 'b upload: qdisc green '*' bandwidth 2Mbit '*'b download: qdisc green '*' dev ifb-b '*' bandwidth 6Mbit '* ]]
	shape off
	unchanged
	reaches
	shape off
	[ "$(shape)" = $'b upload: off\nb download: off' ]
	aqmtc -n r -j shape | expect '. == []'
}

test_it_can_be_repeated_and_each_direction_stands_alone() {
	set_up
	shape download 6mbit limit 77 docsis
	shaped '.upload == null and .download.options.limit == 77'
	reaches
	shape upload 2mbit download 5mbit
	shaped '.download | .packets > 0 and (.options | .bandwidth == 625000 and .limit != 77 and .overhead == 0 and ."overhead-from" == "frame")'
	everything >before
	shape upload 2mbit download 5mbit
	unchanged
	echo '10.2.0.0/24 10ms' >table
	shape upload 3mbit flows 64 nonat dual-dsthost rtt-table table
	shaped '.download.options.bandwidth == 625000 and .upload.rtt_prefixes == 1 and (.upload.options | .flows == 64 and (.nat | not) and .hosts == "dual-dsthost")'
	local kind
	for kind in "${KINDS[@]}"; do
		shape upload 2mbit download 5mbit "$kind" pppoe-ptm
		shaped "[.upload, .download] | map([.kind, .options.ingress, .options.framing]) == [[\"$kind\", false, \"ptm\"], [\"$kind\", true, \"ptm\"]]"
		reaches
	done
	shape download off
	shaped '.upload != null and .download == null'
	refuses 1 'does not exist' ip -n r link show ifb-b
	shape upload off download 1mbit
	shaped '.upload == null and .download != null'
}

test_an_ifb_that_is_down_or_gone_is_mended() {
	set_up
	ip -n r link add ifb-b type ifb
	shape download 6mbit
	reaches
	local damage
	for damage in 'set ifb-b down' 'del ifb-b'; do
		# shellcheck disable=SC2086
		ip -n r link $damage
		refuses 0 'b receives nothing' shape
		shape download 6mbit
		reaches
		shaped '.download.packets > 0'
	done
	ip -n r link del ifb-b
	shape off
	unchanged
}

test_other_peoples_filters_stay_and_still_run() {
	set_up
	local hook
	for hook in ingress clsact; do
		tc -n r qdisc add dev b "$hook"
		everything >before
		shape download 6mbit
		shape off
		unchanged
		tc -n r filter add dev b ingress protocol ipv6 flower ip_proto icmpv6 action drop
		everything >before
		shape upload 2mbit download 6mbit
		reaches
		shaped '.download.packets > 0'
		refuses 1 '100% packet loss' at a ping -qc 1 -W 1 fd02::2
		shape off
		unchanged
		tc -n r qdisc del dev b "$hook"
	done

	shape download 6mbit
	tc -n r filter add dev b egress matchall action pass
	shape off
	tc -n r -j filter show dev b egress | expect 'length > 0'

	ip -n r link add ifb0 up type ifb
	tc -n r filter add dev b ingress pref 65535 matchall action mirred egress redirect dev ifb0
	everything >before
	refuses 0 'filter at pref 65535 * is behind the redirect' shape download 6mbit
	shape off
	unchanged
}

# interfere INJECTION SHAPE_ARGUMENT...: strace does that to the command's netlink requests.
interfere() { at r strace -o /dev/null -e "inject=sendto:$1" aqmtc shape dev b "${@:2}"; }

test_commands_for_one_device_take_turns() {
	set_up
	local wait
	for wait in $(seq 0.05 0.1 2.5); do
		interfere delay_enter=100ms upload 2mbit download 6mbit &
		sleep "$wait"
		shape upload 2mbit download 5mbit
		wait $!
		shaped '.upload != null and .download.options.bandwidth == 625000'
		reaches
		shape off
		unchanged
	done
}

test_a_turn_that_never_ends_holds_up_only_its_device_and_only_for_its_user() {
	set_up
	interfere delay_enter=40s:when=1 download 6mbit &
	sleep 1
	timeout 1 aqmtc -n r shape dev a upload 2mbit
	refuses 1 'has kept the turn for b' shape off
	wait $!
	at r strace -o /dev/null -e inject=sendto:delay_enter=40s setpriv --reuid 65534 aqmtc shape dev b off &
	sleep 1
	refuses 0 'another user has kept the turn' shape download 5mbit
	shaped '.download.options.bandwidth == 625000'
}

# [REPEAT=1] survives_kills PREPARATION SHAPE_ARGUMENT...: the command is killed before each of its
# requests in turn. With REPEAT another shapes the download before off.
survives_kills() {
	local step=0 status=137
	while [ "$status" = 137 ]; do
		eval "$1"
		status=0
		interfere "error=EINTR:signal=KILL:when=$((++step))" "${@:2}" 2>/dev/null || status=$?
		reaches || fail "b is deaf after a kill at step $step"
		[ "${REPEAT:-}" != 1 ] || shape download 7mbit
		shape off
		unchanged || fail "something is left after a kill at step $step"
	done
	[ "$status" = 0 ] && [ "$step" -gt 5 ]
}

rename() { ip -n r link set dev "$1" down name "$2" && ip -n r link set dev "$2" up; }

test_after_a_kill_at_any_step_the_device_receives_and_off_leaves_nothing() {
	set_up
	local both=(upload 2mbit download 6mbit)
	survives_kills : "${both[@]}"
	REPEAT=1 survives_kills : "${both[@]}"
	survives_kills "shape ${both[*]}" off
	survives_kills "shape ${both[*]}" "${both[@]}" green_mq
	survives_kills 'rename b old; aqmtc -n r shape dev old download 6mbit; rename old b; sleep 2' off
	tc -n r qdisc add dev b clsact
	everything >before
	survives_kills : "${both[@]}"
	survives_kills "shape ${both[*]}" off
}

# is_told PATTERN: by shape when it shapes and when it shows, and by the doctor.
is_told() {
	refuses 0 "Warning: $1" shape download 6mbit
	refuses 0 "Warning: $1" shape
	refuses 0 "WARNING bypass *$1" aqmtc -n r doctor
}

test_what_takes_packets_around_the_shaper_is_named() {
	set_up
	shape download 6mbit 2>&1 | diff /dev/null -
	local hook
	for hook in tcx xdp; do
		nsenter --net=/run/netns/r aqm-lab hook "$hook" b &
		sleep 1
		is_told "* ${hook/xdp/XDP} * sees what b receives first"
		kill $!
		sleep 1
	done
	tc -n r filter add dev b ingress pref 7 flower action pass
	is_told 'the filter at pref 7 on the ingress of b ends the search'
	ip -n r link add ifb0 up type ifb
	tc -n r filter del dev b ingress pref 7
	tc -n r filter add dev b ingress pref 8 flower action mirred egress redirect dev ifb0
	is_told 'the filter at pref 8 * what it redirects is not shaped'
	tc -n r filter del dev b ingress pref 8
	tc -n r filter add dev b ingress pref 9 flower action drop
	tc -n r filter add dev b ingress pref 6 flower action skbedit mark 1 continue
	shape 2>&1 >/dev/null | diff /dev/null -
	aqmtc -n r -j doctor | expect 'all(.ok)'
}

test_a_plain_root_gives_way_and_a_tree_does_not() {
	set_up
	local build
	for build in 'qdisc add dev b root handle 1: htb' \
		$'qdisc add dev b root handle 1: prio\nqdisc add dev b parent 1:1 pfifo' \
		$'qdisc add dev b root handle 1: fq_codel\nfilter add dev b parent 1: matchall action pass' \
		'qdisc add dev b root green bandwidth 1mbit'; do
		tc -n r -batch - <<<"$build"
		everything >before
		shape off
		[[ $build == *green* ]] || refuses 1 'would be lost' shape upload 2mbit download 6mbit
		unchanged
		tc -n r qdisc del dev b root
	done
	tc -n r qdisc add dev b root cake
	shape upload 2mbit
	shaped '.upload.kind == "green"'
}

test_a_failed_step_undoes_the_earlier_ones() {
	set_up
	refuses 2 'cannot shape the download*greater than min' shape upload 2mbit download 6mbit fifa min 9 max 8
	unchanged
	refuses 1 'cannot read absent' shape upload 2mbit download 6mbit rtt-table absent
	refuses 2 CAP_NET_ADMIN at r setpriv --reuid 65534 aqmtc shape dev b upload 2mbit download 6mbit
	unchanged

	# The kernel takes no filter by device for a block that devices share.
	tc -n r qdisc add dev b ingress_block 7 clsact
	everything >before
	refuses 2 'cannot redirect' shape upload 2mbit download 6mbit
	unchanged
	tc -n r qdisc del dev b clsact

	# The last step fails, because this size table is too large to be sent again.
	shape upload 1mbit 2rred
	tc -n r qdisc change dev b root stab linklayer atm tsize 32001 2rred
	local earlier
	for earlier in 'download off' 'download 5mbit 2rred overhead -4 atm noecn' 'download 5mbit limit 77 flows 64'; do
		# shellcheck disable=SC2086
		shape $earlier
		everything >before
		refuses 1 'cannot shape the upload*size table' shape upload 2mbit download 60mbit 2rred docsis
		unchanged
		reaches
	done
}

test_names_that_are_long_taken_changed_or_gone() {
	ip link add enx0123456789ab mtu 9000 type dummy
	ip link add enx0123456789ac type dummy
	aqmtc shape dev enx0123456789ab download 1mbit
	aqmtc shape dev enx0123456789ac download 2mbit
	ip -j link show "ifb-enx012-$(printf enx0123456789ab | sha256sum | head -c 4)" | expect '.[0].mtu == 9000'
	aqmtc -j shape | expect 'map(.download.options.bandwidth) == [125000, 250000]'

	ip link add d0 type dummy
	aqmtc shape dev d0 download 1mbit
	ip link set d0 name wan
	aqmtc shape dev wan download 2mbit
	aqmtc -j shape dev wan | expect '.[0].download | .dev == "ifb-d0" and .options.bandwidth == 250000'
	ip link add d0 type dummy
	refuses 1 'carries the downloads of wan' aqmtc shape dev d0 download 1mbit
	aqmtc shape dev d0 off
	ip link del wan
	aqmtc shape dev d0 download 1mbit
	ip link del d0
	aqmtc -batch <(echo 'shape dev d0 off')
	refuses 1 'Cannot find device' aqmtc shape dev d0 off

	ip link add d0 type dummy
	ip link add ifb-d0 type dummy
	refuses 1 'another device has it' aqmtc shape dev d0 download 1mbit
	ip link del ifb-d0
	ip link add ifb-d0 type ifb
	tc qdisc add dev ifb-d0 root cake
	refuses 1 'in use, with a cake qdisc' aqmtc shape dev d0 download 1mbit
	aqmtc shape dev d0 off
	refuses 1 'faces the provider' aqmtc shape dev ifb-d0 upload 1mbit
}

test_a_device_without_a_header() {
	set_up
	ip -n r link add t0 up type ipip local 10.2.0.1 remote 10.2.0.2
	ip -n b link add t0 up type ipip local 10.2.0.2 remote 10.2.0.1
	ip -n r route add 10.7.0.2 dev t0
	ip -n b address add 10.7.0.2 dev t0
	ip -n b route add 10.1.0.0/24 dev t0
	aqmtc -n r shape dev t0 upload 2mbit download 6mbit
	at a ping -qc 3 10.7.0.2
	aqmtc -n r -s -j shape dev t0 | expect '.[0] | .upload.packets >= 3 and .download.packets >= 3'
}

test_it_works_in_the_boot_file() {
	set_up
	printf '%s\n' '# the line' 'shape dev b upload 2mbit download 6mbit pppoe-ptm' 'qdisc change dev ifb-b root green target 9ms' >b.conf
	aqmtc -n r -batch b.conf
	aqmtc -n r -batch b.conf
	shaped '.download.options.target == 9000 and .upload.options.overhead == 30'
	reaches
}

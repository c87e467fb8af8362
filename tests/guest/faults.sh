# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fails each allocation of a request in turn. This needs the debug kernel's fault injection.

# with_failure N WORD...: runs the commands in the file "start", then this one with its Nth
# allocation failing. The count must begin after the program has loaded, so it reads a pipe.
with_failure() {
	aqmtc -batch - <commands >answers 2>errors &
	exec 3>commands 4<answers
	printf '%s\n' "$(<start)" 'qdisc show dev lo' >&3
	read -r _ <&4
	echo "$1" >"/proc/$!/fail-nth"
	echo "${*:2}" >&3
	exec 3>&- 4<&-
	wait $!
}

# each_allocation CHECK WORD...: until one of our own allocations has failed, and the command has
# then succeeded three times running. After each of ours the CHECK must hold, and packets must pass.
each_allocation() {
	local nth successes=0 ours=0
	for ((nth = 1; successes < 3 || ours == 0; nth++)); do
		[ "$nth" -lt 80 ] || fail "no allocation of ours failed in: ${*:2}"
		if with_failure "$nth" "${@:2}"; then
			successes=$((successes + 1))
			continue
		fi
		successes=0
		if [[ $(<errors) == *"the qdisc's tables"* ]]; then
			ours=$((ours + 1))
			send 10.9.0.2 --count 3
			has d0 "($1) and .packets == 3"
		fi
	done
}

test_each_allocation_of_init_and_change_can_fail() {
	sink
	mkfifo commands answers
	local fault kind clear='qdisc replace dev d0 root pfifo'
	for fault in failslab fail_page_alloc; do
		echo N >"/sys/kernel/debug/$fault/ignore-gfp-wait"
		echo 0 >"/sys/kernel/debug/$fault/verbose"
	done
	echo 0 >/sys/kernel/debug/fail_page_alloc/min-order
	echo '10.9.0.0/16 20ms' >old
	printf '10.9.0.0/17 20ms\nfd09::/64 30ms\n' >new
	for kind in green fifa; do
		printf '%s\n' "$clear" 'qdisc replace dev d0 root purple' >start
		each_allocation '.kind == "purple"' qdisc replace dev d0 root "$kind" flows 16
		printf '%s\n' "$clear" "qdisc replace dev d0 root $kind limit 9 rtt-table old" >start
		each_allocation '.rtt_prefixes == 1 and .options.limit == 9' qdisc change dev d0 root "$kind" limit 7 rtt-table new
	done
}

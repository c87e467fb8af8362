# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fails each allocation of a request in turn. This needs the debug kernel's fault injection.

# Runs aqmtc so that the Nth allocation of its netlink requests fails. The count must begin after
# the program has loaded, so the commands arrive on its standard input.
with_failure() {
	local nth=$1 status=0
	rm -f commands
	mkfifo commands
	aqmtc -batch - <commands >/dev/null 2>errors &
	exec 3>commands
	echo 'qdisc show dev lo' >&3
	sleep 0.2
	echo "$nth" >"/proc/$!/fail-nth"
	echo "${*:2}" >&3
	exec 3>&-
	wait $! || status=$?
	return "$status"
}

# each_allocation CHECK WORD...: until the command has succeeded a few times running. After a failure
# the CHECK must hold, and at least one failure must have been in our own allocations.
each_allocation() {
	local check=$1 nth successes=0 ours=0
	for ((nth = 1; successes < 6 || ours == 0; nth++)); do
		[ "$nth" -lt 80 ] || fail "no allocation of ours failed in: ${*:2}"
		aqmtc -batch start
		if with_failure "$nth" "${@:2}"; then
			successes=$((successes + 1))
		else
			successes=0
			if grep -q "the qdisc's tables" errors; then
				ours=$((ours + 1))
				has d0 "$check"
			fi
		fi
		send 10.9.0.2 --count 3
		drained d0
		aqmtc qdisc del dev d0 root
	done
}

test_each_allocation_of_init_and_change_can_fail() {
	sink
	local fault kind
	for fault in failslab fail_page_alloc; do
		echo N >"/sys/kernel/debug/$fault/ignore-gfp-wait"
		echo 0 >"/sys/kernel/debug/$fault/verbose"
	done
	echo 0 >/sys/kernel/debug/fail_page_alloc/min-order
	echo '10.9.0.0/16 20ms' >old
	printf '10.9.0.0/17 20ms\nfd09::/64 30ms\n' >new
	for kind in green fifa; do
		echo 'qdisc add dev d0 root purple' >start
		each_allocation '.kind == "purple"' qdisc replace dev d0 root "$kind" flows 16 rtt-table new
		echo "qdisc add dev d0 root $kind limit 9 rtt-table old" >start
		each_allocation '.rtt_prefixes == 1 and .options.limit == 9' qdisc change dev d0 root "$kind" limit 7 rtt-table new
	done
}

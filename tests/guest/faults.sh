# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fails each allocation of a request in turn. This needs the debug kernel's fault injection.

FAILSLAB=/sys/kernel/debug/failslab

# The Nth allocation fails.
nth() { echo "$2" >"/proc/$1/fail-nth"; }

# Two allocations fail after so many bytes. Our tables need this, because kvrealloc() tries twice.
after_bytes() {
	echo "$2" >"$FAILSLAB/space"
	echo 2 >"$FAILSLAB/times"
	echo 1 >"/proc/$1/make-it-fail"
}

# with_failure ARM VALUE COMMAND: runs the commands in the file "start", calls ARM, and then runs
# COMMAND. The count must begin after the program has loaded, so it reads a pipe.
with_failure() {
	aqmtc -batch - <commands >answers 2>errors &
	exec 3>commands 4<answers
	printf '%s\n' 'qdisc replace dev d0 root pfifo' "$(<start)" 'qdisc show dev lo' >&3
	read -r _ <&4
	"$1" $! "$2"
	echo "$3" >&3
	exec 3>&- 4<&-
	wait $!
}

# each_allocation COMMAND CHECK: the CHECK must hold after one of our own allocations has failed.
each_allocation() {
	local count failures=0
	for count in {1..25}; do
		with_failure nth "$count" "$1" || failures=$((failures + 1))
	done
	[ "$failures" != 0 ] || fail "no allocation failed in: $1"
	for ((count = 0; count < 40000; count += 2000)); do
		if ! with_failure after_bytes "$count" "$1" && [[ $(<errors) == *"the qdisc's tables"* ]]; then
			send 10.9.0.2 --count 3
			has d0 "($2) and .packets == 3"
			return
		fi
	done
	fail "no allocation of ours failed in: $1"
}

test_each_allocation_of_init_and_change_can_fail() {
	sink
	mkfifo commands answers
	echo N >"$FAILSLAB/ignore-gfp-wait"
	echo 0 >"$FAILSLAB/verbose"
	echo 0 >"$FAILSLAB/times"
	echo Y >"$FAILSLAB/task-filter"
	echo 100 >"$FAILSLAB/probability"
	trap 'echo 0 >"$FAILSLAB/probability"' EXIT
	echo '10.9.0.0/16 20ms' >old
	printf '10.9.%s.0/24 20ms\n' {1..100} >new

	echo 'qdisc replace dev d0 root purple' >start
	each_allocation 'qdisc replace dev d0 root green flows 64' '.kind == "purple"'
	echo 'qdisc replace dev d0 root fifa limit 9 rtt-table old' >start
	each_allocation 'qdisc change dev d0 root fifa limit 7 rtt-table new' '.rtt_prefixes == 1 and .options.limit == 9'
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fails each allocation of a request in turn. This needs the debug kernel's fault injection.

FAILSLAB=/sys/kernel/debug/failslab
FAIL_PAGES=/sys/kernel/debug/fail_page_alloc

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

# sweep ARM STEP COMMAND: moves the failure on until the command has succeeded 30 times running. Fewer would
# end it among the tables of over a page, which fall back to vmalloc.
# Each line of the output has an outcome, and the device's qdiscs after it.
sweep() {
	local value successes=0 outcome
	for ((value = $2; successes < 30; value += $2)); do
		[ "$value" -lt $((1000 * $2)) ] || fail "this never succeeds: $3: $(<errors)"
		if with_failure "$1" "$value" "$3"; then
			outcome=made successes=$((successes + 1))
		else
			successes=0
			case $(<errors) in
			*'did not answer'*) outcome=unanswered ;;
			*"the qdisc's tables"*) outcome=ours && send 10.9.0.2 --count 3 ;;
			*) outcome=refused ;;
			esac
		fi
		printf '{"outcome":"%s","qdiscs":' "$outcome"
		aqmtc -s -j qdisc show dev d0
		echo '}'
	done
}

# each_allocation COMMAND BEFORE AFTER OURS: the qdisc must meet the condition AFTER if the command
# succeeded, and BEFORE if it was refused. At least OURS of the failures must be in our own code.
each_allocation() {
	sweep nth 1 "$1" >outcomes
	# The step is smaller than any of our tables.
	sweep after_bytes 1000 "$1" >>outcomes
	jq -c "def before: $2; def after: $3; .outcome as \$it | .qdiscs[0] | select({
		made: after, refused: before, ours: (before and .packets == 3), unanswered: (before or after)
	}[\$it] | not) | {\$it, qdisc: .}" outcomes | jq -s . | expect '. == []'
	jq -sc 'map(.outcome)' outcomes | expect "any(. == \"refused\") and (map(select(. == \"ours\")) | length) >= $4"
}

prepare_failures() {
	mkfifo commands answers
	echo N >"$FAILSLAB/ignore-gfp-wait"
	echo 0 >"$FAILSLAB/verbose"
	echo 0 >"$FAILSLAB/times"
	echo Y >"$FAILSLAB/task-filter"
	echo 100 >"$FAILSLAB/probability"
	trap 'echo 0 >"$FAILSLAB/probability"' EXIT
}

test_each_allocation_of_init_and_change_can_fail() {
	sink
	prepare_failures
	echo '10.9.0.0/16 20ms' >old
	printf '10.9.%s.0/24 20ms\n' {1..100} >new

	echo 'qdisc replace dev d0 root purple' >start
	each_allocation 'qdisc replace dev d0 root green flows 16' '.kind == "purple"' '.kind == "green"' 4
	echo 'qdisc replace dev d0 root fifa limit 9 rtt-table old' >start
	each_allocation 'qdisc change dev d0 root fifa limit 7 rtt-table new' \
		'.rtt_prefixes == 1 and .options.limit == 9' '.rtt_prefixes == 100 and .options.limit == 7' 2
}

test_each_allocation_for_several_queues_can_fail() {
	sink numtxqueues 3
	prepare_failures
	echo 'qdisc replace dev d0 root purple' >start
	each_allocation 'qdisc replace dev d0 root green_mq' '.kind == "purple"' '.kind == "green_mq"' 0
	# A root shows the options of its first queue, and the memory of all.
	echo 'qdisc replace dev d0 root fifa_mq bandwidth 1gbit flows 16' >start
	aqmtc -batch start
	local memory
	memory=$(stats d0 | jq .memory)
	each_allocation 'qdisc change dev d0 root fifa_mq flows 64 dual-srchost' \
		".options.flows == 16 and .memory == $memory" '.options.flows == 64' 3
}

vmalloc_areas() { grep -cE 'kv(m|re)alloc' /proc/vmallocinfo || true; }

# Freeing such memory can sleep, which the kernel would report if it happened under the qdisc's lock.
test_large_tables_fall_back_to_vmalloc() {
	sink
	echo N >"$FAIL_PAGES/ignore-gfp-wait"
	echo 0 >"$FAIL_PAGES/verbose"
	echo 5 >"$FAIL_PAGES/min-order"
	echo -1 >"$FAIL_PAGES/times"
	echo 100 >"$FAIL_PAGES/probability"
	trap 'echo 0 >"$FAIL_PAGES/probability"' EXIT
	printf '%s 20ms\n' 10.9.{0..19}.{0..255} >table
	local before
	before=$(vmalloc_areas)
	aqmtc qdisc add dev d0 root green flows 4096 rtt-table table
	aqmtc qdisc change dev d0 root green rtt-table table
	[ "$(vmalloc_areas)" -ge $((before + 2)) ]
	send 10.9.0.2 --count 3
	has d0 '.rtt_table == 3'
	aqmtc qdisc del dev d0 root
	[ "$(vmalloc_areas)" -le "$before" ]
}

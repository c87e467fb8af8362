#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# Runs, inside a guest, every function named test_* in the files given. A test has a network and a
# mount namespace of its own. It cannot skip itself: it passes or it fails.

passed=0 failed=0
for module in "/lib/modules/$(uname -r)/updates"/sch_*.ko; do
	insmod "$module" || exit
done
modprobe dummy numdummies=0
modprobe ifb numifbs=0
cd "$(dirname "$0")" || exit
for file in "$@"; do
	mapfile -t tests < <(grep -oE '^test_[a-z0-9_]+' "$file" | grep -E "${ONLY:-.}")
	for test in "${tests[@]}"; do
		start=$SECONDS
		# shellcheck disable=SC2016 # the inner shell expands these
		setsid unshare --net --mount bash -c '
			set -Eeuo pipefail
			trap '\''echo "line $LINENO: $BASH_COMMAND" >&2'\'' ERR
			mount -t tmpfs tmpfs /run
			mount -t tmpfs tmpfs /tmp
			ip link set lo up
			. ./lib.sh
			. "./$1"
			cd /tmp
			"$2"' - "$file" "$test" >/run/log 2>&1 &
		wait $!
		status=$?
		pkill -KILL -s $!
		if [ "$status" = 0 ]; then
			passed=$((passed + 1))
			echo "ok      ${file%.sh}: ${test#test_} ($((SECONDS - start)) s)"
		else
			failed=$((failed + 1))
			echo "FAILED  ${file%.sh}: ${test#test_}"
			sed 's/^/        /' /run/log | tail -n 12 | cut -c1-1500
		fi
	done
done
echo "$passed passed, $failed failed"
[ "$failed" = 0 ] && [ "$passed" != 0 ]

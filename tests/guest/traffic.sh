# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What must work on every kernel and architecture: TCP through each kind.

test_each_kind_shapes_iperf3() {
	path 5ms
	local kind
	for kind in "${KINDS[@]}"; do shapes "$kind"; done
}

# shapes KIND: two flows through the router fill at least half of 4 Mbit/s, and never exceed it.
# The transfer is long enough to outlast the slow start-up of an emulated guest on a busy host.
shapes() {
	local start=$EPOCHREALTIME
	tc -n r qdisc add dev b root "$1" bandwidth 4mbit
	transfer a 10.2.0.2 -t 4 -P 2 -l 8k >/dev/null
	stats b -n r >/tmp/stats
	expect ".kind == \"$1\" and .overlimits > 0 and .bytes > 1000000 and .bytes < 500000 * ($EPOCHREALTIME - $start)" </tmp/stats
	tc -n r qdisc del dev b root
}

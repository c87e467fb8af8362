# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash disable=SC2034
# What the tests of EAQM share. The ingress is a, the core r, and the egress b. They need virtual time.

egress() {
	nsenter --net=/run/netns/b aqmtc eaqm agent --key-file key "$@" &
	egress=$!
}

ingress() {
	nsenter --net=/run/netns/a aqmtc eaqm agent --key-file key --dev r "$@" &
	ingress=$!
}

stop() {
	kill "-$1" "$2"
	wait "$2" || [ "$1" = KILL ]
}

edge() { has r "$1" -n a; }
aggregate() { edge ".aggregates[0] | $1"; }

set_up() {
	path 40ms
	aqmtc eaqm genkey >key
	tc -n r qdisc add dev b root handle 1: tbf rate 4mbit burst 3k limit 300k
	aqmtc -n a qdisc add dev r root eaqm_edge
}

# Eight flows, which keep a queue in the core. As the manual asks, the agent first sees the path quiet.
load() {
	sleep 10
	transfer a 10.2.0.2 -t 3000 -P 8 >/dev/null &
	eventually 30 aggregate '.drops > 20 and .probability > 0'
}

# core_delay SAMPLES: the core's mean queueing delay in microseconds, from about ten samples a second.
core_delay() { aqmtc -n r -j watch dev b interval 97ms count "$1" | jq -s 'map(.backlog) | add / length / 0.5'; }

# The edge's average delay is within MILLISECONDS of the core's over the next half minute.
reads_the_core() {
	local core
	core=$(core_delay 300)
	aggregate "(.queue_delay - $core | fabs) < $1 * 1000 and $core > 5000"
}

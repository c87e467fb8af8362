# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# SCALE hours of light traffic with bursts, through all five kinds in a row. This needs virtual time.

test_hours_of_light_traffic_with_bursts() {
	path 40ms
	aqmtc -n a qdisc add dev r root eaqm_edge
	aqmtc eaqm genkey >key
	at b aqmtc eaqm agent --key-file key --announce 10.2.0.0/24 &
	at a aqmtc eaqm agent --key-file key --dev r --peer 10.2.0.2 --interval 1s &

	# Each of the other four shapes one class, which is chosen by the server's port.
	tc -n r qdisc add dev b root handle 1: prio bands 5 priomap 4 4 4 4 4 4 4 4 4 4 4 4 4 4 4 4
	local band round
	for band in 1 2 3 4; do
		aqmtc -n r qdisc add dev b parent "1:$band" "${KINDS[band - 1]}" bandwidth 2mbit
		tc -n r filter add dev b parent 1: protocol ip u32 match ip dport "530$band" 0xffff classid "1:$band"
		at a bash -c "while sleep 20; do echo >/dev/udp/10.2.0.2/530$band; done" &
	done
	for ((round = 0; round < 2 * SCALE; round++)); do
		sleep $((1800 - 4 * 13))
		for band in 1 2 3 4; do
			echo "round $round, ${KINDS[band - 1]}"
			PORT=530$band transfer a 10.2.0.2 -t 13 -P 4 >/dev/null &
			sleep 4
			aqmtc -n r -j watch dev b parent "1:$band" interval 8s count 1 | expect '.rate * 8 > 1.4e6'
			wait $!
		done
	done
	eventually 5 drained "($OURS | length == 4
		and all(.early_drops > $SCALE and .drops == .early_drops + .guard_drops + .tail_drops))" -n r
	has r '.aggregates[0] | .state == "live" and .queue_delay < 1000' -n a
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# A transmit queue that the device stops. It needs virtual time, and a tap device that pushes back,
# which long-term kernels lack.

test_a_stopped_queue_leaves_its_share_and_comes_back() {
	aqm-lab stall d0 stopped &
	eventually 5 ip link set d0 arp off addrgenmode none txqueuelen 20
	ip link set d0 up
	ip address add 10.9.0.1/16 dev d0
	steer d0 2
	aqmtc qdisc add dev d0 root green_mq bandwidth 20mbit
	aqm-lab send 10.9.1.2 --count 1000000000 --rate 24mbit &
	aqm-lab send 10.9.2.2 --count 1000000000 --rate 24mbit --flows 3 &
	rates() {
		# Tolls take some seconds to make up for what a flow has missed.
		sleep 12
		aqmtc -j watch dev d0 interval 2s count 1 | jq -cs 'map(select(.kind == "green")) | sort_by(.parent) | map(.rate / 125000)'
	}
	local shared='(.[0] - 5 | fabs) < 0.5 and (add - 20 | fabs) < 0.3'
	rates | expect "$shared"
	touch stopped
	rates | expect '.[1] == 0 and .[0] > 19.7'
	rm stopped
	rates | expect "$shared"
}

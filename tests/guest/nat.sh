# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Which hosts "nat" finds, wherever the qdisc is.

# sees DEVICE JQ_CONDITION: one of the flows there, on the router.
sees() { eventually 5 has "$1" ".flows | any($2)" -n r -d; }

test_hosts_are_found_behind_nat66_in_both_directions() {
	path 5ms
	masquerade
	aqmtc -n r shape dev b upload 2mbit download 2mbit
	transfer a fd02::2 -t 10 --bidir >/dev/null &
	sleep 3
	at b ss -tnH | grep -F '[fd02::1]'
	sees b '.src == "fd01::2" and .dst == "fd02::2" and .rate > 100000'
	sees ifb-b '.src == "fd02::2" and .dst == "fd01::2" and .rate > 100000'
}

# PPPoE takes the connection from a packet. So does sending a copy of it, which needs no PPP here.
test_a_sender_is_found_below_pppoe() {
	path 5ms
	at r bash -c "$(declare -f sink); sink"
	at r nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }
		add rule ip nat out oifname d0 meta l4proto udp snat to 10.9.0.1:1024'
	at a aqm-lab send 10.9.0.2
	aqmtc -n r qdisc add dev d0 root green bandwidth 1mbit dual-srchost nat
	at r aqm-lab send 10.9.0.2 --pppoe d0 --flows 2 --count 1000 --rate 500kbit &
	sees d0 '.sport == 1024 and .src == "10.1.0.2" and .dst == "10.9.0.2"'
	sees d0 '.sport == 1025 and .src == "10.9.0.1"'
}

test_hosts_are_found_inside_a_tunnel_that_follows_nat() {
	path 5ms
	ip -n r link add t0 up type ip6tnl mode ipip6 local fd02::1 remote fd02::2 encaplimit none
	ip -n b link add t0 up type ip6tnl mode ipip6 local fd02::2 remote fd02::1 encaplimit none
	ip -n r address add 10.7.0.1/24 dev t0
	ip -n b address add 10.7.0.2/24 dev t0
	at r nft 'add table inet nat; add chain inet nat out { type nat hook postrouting priority 100; }; add rule inet nat out oifname t0 masquerade'
	aqmtc -n r shape dev b upload 2mbit download 2mbit
	transfer a 10.7.0.2 -t 10 --bidir >/dev/null &
	sleep 3
	sees b '.src == "10.1.0.2" and .dst == "10.7.0.2" and .rate > 100000'
	sees ifb-b '.src == "10.7.0.2" and .dst == "10.1.0.2" and .rate > 100000'
}

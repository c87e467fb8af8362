# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What the guest tests share. Each test runs in its own shell, which the first failing command ends.

# The tests of the build share this file, and have no aqmtc.
# shellcheck disable=SC2034
if command -v aqmtc >/dev/null; then
	mapfile -t KINDS < <(aqmtc complete manual | grep -v _mq)
	mapfile -t MQ_KINDS < <(aqmtc complete manual | grep _mq)
fi
# A jq filter that keeps our kinds in a list of qdiscs with statistics.
OURS='map(select(has("drain_rate")))'

fail() {
	echo "$*" >&2
	exit 1
}

# expect JQ_CONDITION: on the JSON that arrives on standard input.
expect() {
	local json
	read -r -d '' json || [ -n "$json" ] || fail "expected $1 of nothing"
	jq -e "$1" <<<"$json" >/dev/null || fail "expected $1 of: ${json:0:3000}"
}

# refuses STATUS PATTERN COMMAND...
refuses() {
	local wanted=$1 pattern=$2 status=0 output
	shift 2
	output=$("$@" 2>&1) || status=$?
	[ "$status" = "$wanted" ] || fail "$* exited with $status, not $wanted: $output"
	[[ $output == *$pattern* ]] || fail "$* did not say '$pattern': $output"
}

# eventually SECONDS COMMAND...: until it succeeds.
eventually() {
	local deadline=$((SECONDS + $1))
	shift
	until ("$@") >/dev/null 2>&1; do
		[ "$SECONDS" -lt "$deadline" ] || { ("$@") && return; } || fail "still failing: $*"
		sleep 0.2
	done
}

# stats DEVICE [AQMTC_FLAG...]: our qdisc there, as one JSON object.
stats() {
	local device=$1
	shift
	aqmtc "$@" -s -j qdisc show dev "$device" | jq -c "$OURS | .[0]"
}

# has DEVICE JQ_CONDITION [AQMTC_FLAG...]
has() {
	local device=$1 condition=$2
	shift 2
	stats "$device" "$@" | expect "$condition"
}

# sink [IP_LINK_ARGUMENT...]: d0, which swallows whatever is sent to 10.9.0.0/16.
# shellcheck disable=SC2120 # the tests pass them
sink() {
	ip link add d0 "$@" type dummy
	ip link set d0 addrgenmode none
	ip link set d0 up
	ip address add 10.9.0.1/16 dev d0
}

# send ARGUMENT...: a stream of UDP packets; see "aqm-lab send --help". One that is to be killed
# must be started without this function, whose shell would take the signal.
send() { aqm-lab send "$@"; }

# path DELAY: namespaces a - r - b, with 10.1.0.2 and fd01::2 at a, and 10.2.0.2 and fd02::2 at b.
# A device is named after the namespace at its other end. Packets from b are delayed by DELAY.
path() {
	local end net=0
	ip netns add r
	for end in a b; do
		net=$((net + 1))
		ip netns add "$end"
		ip link add r netns "$end" address "02:00:00:00:0$net:02" type veth \
			peer name "$end" netns r address "02:00:00:00:0$net:01"
		ip -n "$end" -batch - <<-END
			link set lo up
			link set dev r addrgenmode none
			link set dev r up
			address add 10.$net.0.2/24 dev r
			address add fd0$net::2/64 dev r nodad
			neighbour add 10.$net.0.1 lladdr 02:00:00:00:0$net:01 dev r
			neighbour add fd0$net::1 lladdr 02:00:00:00:0$net:01 dev r
			route add default via 10.$net.0.1
			route add default via fd0$net::1
		END
		ip -n r -batch - <<-END
			link set dev $end addrgenmode none
			link set dev $end up
			address add 10.$net.0.1/24 dev $end
			address add fd0$net::1/64 dev $end nodad
			neighbour add 10.$net.0.2 lladdr 02:00:00:00:0$net:02 dev $end
			neighbour add fd0$net::2 lladdr 02:00:00:00:0$net:02 dev $end
		END
	done
	at r sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
	tc -n b qdisc add dev r root netem delay "$1" limit 100000
}

# r hides a behind its own address, and so passes only answers from the address that was asked.
masquerade() {
	at r nft 'add table inet nat; add chain inet nat out { type nat hook postrouting priority 100; }; add rule inet nat out oifname b masquerade'
}

# at NAMESPACE COMMAND...
at() {
	local namespace=$1
	shift
	nsenter --net="/run/netns/$namespace" "$@"
}

# counter NAMESPACE NAME: one of nstat's.
counter() { at "$1" nstat -asz "$2" | awk 'NR == 2 { print $2 }'; }

listening() { [ -n "$(at "$1" ss -tlnH "sport = :$2")" ]; }

# serve NAMESPACE PORT: an iperf3 server for one client.
serve() {
	at "$1" iperf3 -s -1 -i 0 -p "$2" >/dev/null &
	eventually 20 listening "$1" "$2"
}

# [PORT=N] transfer NAMESPACE ADDRESS IPERF3_ARGUMENT...: from there to b, or from b to a.
# Each has its own server and port. After a client, iperf3 closes its listening socket and opens
# another, which resets a next client that has connected meanwhile.
transfer() (
	local port=${PORT:-$((10000 + BASHPID % 20000))} server=b
	if [ "$1" = b ]; then server=a; fi
	serve "$server" "$port"
	at "$1" iperf3 -c "$2" -p "$port" "${@:3}"
)

# drained JQ_CONDITION [AQMTC_FLAG...]: nothing is queued in any qdisc, and their list meets the condition.
drained() {
	aqmtc "${@:2}" -s -j qdisc show invisible | expect "all(.qlen == 0 and .backlog == 0) and ($1)"
}

# bridged_tap: tap0, whose frames are bridged to d0.
bridged_tap() {
	ip link add br0 type bridge mcast_snooping 0
	modprobe tun
	ip tuntap add tap0 mode tap vnet_hdr
	sink
	ip -batch - < <(printf 'link set %s\n' {br0,tap0}' addrgenmode none' {d0,tap0}' master br0' {br0,tap0}' up')
}

# steer DEVICE QUEUES: what goes to 10.9.N.0/24 takes the transmit queue N - 1.
steer() {
	local queue
	for ((queue = 0; queue < $2; queue++)); do
		echo "filter add dev $1 egress protocol ip flower dst_ip 10.9.$((queue + 1)).0/24 action skbedit queue_mapping $queue"
	done | cat <(echo "qdisc add dev $1 clsact") - | tc -batch -
}

# queues DEVICE: the instances under its _mq root, as a JSON list in the order of their queues.
queues() {
	aqmtc -s -j qdisc show dev "$1" | jq -c "$OURS"' | map(select(.parent)) | sort_by(.parent | [length, .])'
}

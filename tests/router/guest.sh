# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# What an operator does with the tarball, on a router without glibc, tc or systemd.
set -eux
[ -z "$(find /bin /lib /usr -name '*.so' -o -name '*.so.*')" ]
tar -xzf rust-aqm-*.tar.gz -C /

unshare -n sleep 9999 &
far=$!
until [ "$(readlink "/proc/$far/ns/net")" != "$(readlink /proc/self/ns/net)" ]; do sleep 0.1; done
there() { nsenter -t "$far" -n "$@"; }
ip link add type veth
ip link set veth1 netns "$far"
ip link set veth0 name wan-1
ip address add 10.9.0.1/24 dev wan-1
ip link set wan-1 up
there ip address add 10.9.0.2/24 dev veth1
there ip link set veth1 up
there httpd -h /tmp
httpd -h /tmp
head -c 500000 /dev/zero >/tmp/file

hundredths() { cut -d' ' -f1 /proc/uptime | tr -d .; }

# takes_two_seconds COMMAND...: at least, as the file does at 2 Mbit/s.
takes_two_seconds() {
	local start
	start=$(hundredths)
	timeout 60 "$@" | cmp - /tmp/file
	[ $(($(hundredths) - start)) -ge 200 ]
}

mkdir -p /etc/rust-aqm
aqmtc-hotplug wan-1
for kind in green fifa purple 2rred eaqm_edge; do
	echo "shape dev wan-1 upload 2mbit download 2mbit ${kind#green}" >/etc/rust-aqm/wan-1.conf
	aqmtc-hotplug wan-1 &
	aqmtc-hotplug wan-1
	wait $!
	takes_two_seconds wget -qO- http://10.9.0.2/file
	takes_two_seconds nsenter -t "$far" -n wget -qO- http://10.9.0.1/file
	[ "$(aqmtc shape dev wan-1 | grep -c "qdisc $kind ")" = 2 ]
	echo "ok      router: $kind shapes both directions"
done
aqmtc shape dev wan-1 off
[ ! -e /sys/class/net/ifb-wan-1 ]
RUST_BACKTRACE=1 aqmtc qdisc add dev none root green 2>&1 | grep -q '"none"'

within() { timeout "$1" sh -c "until $2; do sleep 0.2; done"; }

# The agent looks a name up, and the kernel stamps its packets.
echo '10.9.0.2 far' >/etc/hosts
(umask 077 && aqmtc eaqm genkey >/tmp/key)
there aqmtc eaqm agent --key-file /tmp/key --announce 10.9.0.2/32 &
aqmtc qdisc add dev wan-1 root eaqm_edge
aqmtc eaqm agent --key-file /tmp/key --dev wan-1 --peer far &
within 60 "aqmtc -s qdisc show dev wan-1 | grep -q 'state live'"
echo "ok      router: the agent finds its peer by name"

# shellcheck disable=SC2016 # mdev's shell expands it
echo '-SUBSYSTEM=net;.* 0:0 0 @aqmtc-hotplug $INTERFACE' >/etc/mdev.conf
echo 'qdisc replace dev veth0 root green bandwidth 3mbit' >/etc/rust-aqm/veth0.conf
mdev -d
ip link add type veth
within 60 'aqmtc qdisc show dev veth0 | grep -q 3Mbit'
echo "ok      router: mdev shapes a new device"

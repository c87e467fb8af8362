#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# What an operator does with the packages, in a clean Debian guest.
set -Eeuo pipefail
trap 'echo "line $LINENO: $BASH_COMMAND" >&2; journalctl -n 15 --no-pager >&2' ERR
cd job
# shellcheck source=tests/guest/lib.sh
. ./lib.sh
# shellcheck source=tests/guest/traffic.sh
. ./traffic.sh
files() { find /usr /etc -xdev ! -name 'modules.*' | sort; }
files >/tmp/before

dpkg -i ./*.deb
aqmtc doctor
path 5ms
for kind in "${KINDS[@]}"; do
	for tool in tc aqmtc; do
		"$tool" -n r qdisc add dev b root "$kind" bandwidth 5mbit
		transfer a 10.2.0.2 -n 200k >/dev/null
		"$tool" -n r -s -j qdisc show dev b | expect '.[0] | .packets > 50 and .options.bandwidth == 625000'
		"$tool" -n r qdisc del dev b root
	done
done
echo "every kind passes traffic, attached by tc and by aqmtc"

# The unit is wanted by its device, so it starts whenever that appears: at boot, or as here.
mkdir /etc/rust-aqm
echo 'qdisc replace dev d0 root eaqm_edge bandwidth 7mbit' >/etc/rust-aqm/d0.conf
systemctl enable aqmtc@d0
sink mtu 1500
eventually 60 has d0 '.options.bandwidth == 875000'
# A dash in the name may be given as it is, or escaped.
for name in br-lan "$(systemd-escape br-guest)"; do
	device=${name/\\x2d/-}
	echo "qdisc replace dev $device root green bandwidth 8mbit" >"/etc/rust-aqm/$device.conf"
	systemctl enable "aqmtc@$name"
	ip link add "$device" type dummy
	eventually 60 has "$device" '.options.bandwidth == 1000000'
	ip link del "$device"
done
aqmtc eaqm genkey >/etc/rust-aqm/eaqm.key
chmod 600 /etc/rust-aqm/eaqm.key
echo 'OPTIONS=--dev d0 --peer 127.0.0.1 --announce 10.9.0.0/16' >/etc/rust-aqm/eaqm.env
systemctl enable --now aqmtc-eaqm
eventually 60 has d0 '.prefixes == 1 and .aggregates[0].state == "live"'
systemctl stop aqmtc-eaqm
has d0 '.aggregates[0].state == "agent-stopped"'
echo "the units restore a configuration and run the agent"

tc qdisc del dev d0 root
for kind in "${KINDS[@]}"; do
	rmmod "sch_$kind"
	insmod "sch_$kind".ko*
	shapes "$kind"
done
echo "the modules that DKMS built shape traffic"

dpkg -P aqmtc "rust-aqm-modules-$(uname -r)"
rm -r /etc/rust-aqm
files | diff /tmp/before -
echo "the packages leave nothing behind"

for kind in "${KINDS[@]}"; do
	cargo/bin/aqmtc qdisc replace dev d0 root "$kind" limit 33
	cargo/bin/aqmtc -j qdisc show dev d0 | expect '.[0].options.limit == 33'
done
echo "aqmtc from cargo install configures the modules that DKMS built"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# The steps of "Upgrading" in docs/install.md, on a router that the last release has set up.
set -Eeuo pipefail
trap 'echo "line $LINENO: $BASH_COMMAND" >&2; journalctl -n 15 --no-pager >&2' ERR
cd job
# shellcheck source=tests/guest/lib.sh
. ./lib.sh

dpkg -i old/*.deb
before=$(aqmtc -V)
mkdir /etc/rust-aqm
printf 'prefix,rtt\n10.9.0.0/24,80ms\n' >/etc/rust-aqm/rtts.csv
echo 'qdisc replace dev d0 root green bandwidth 7mbit target 9ms rtt-table /etc/rust-aqm/rtts.csv' >/etc/rust-aqm/d0.conf
echo 'shape dev d1 upload 3mbit download 5mbit fifa' >/etc/rust-aqm/d1.conf
echo 'qdisc replace dev d2 root eaqm_edge' >/etc/rust-aqm/d2.conf
(umask 077 && aqmtc eaqm genkey >/etc/rust-aqm/eaqm.key)
echo 'OPTIONS=--dev d2 --peer 127.0.0.1 --announce 10.9.0.0/16' >/etc/rust-aqm/eaqm.env
systemctl enable aqmtc@d{0,1,2}
for device in d0 d1 d2; do ip link add "$device" up type dummy; done
eventually 60 has d2 '.kind == "eaqm_edge"'
systemctl enable --now aqmtc-eaqm

is_as_configured() {
	eventually 60 has d0 '.options | .bandwidth == 875000 and .target == 9000'
	has d0 '.rtt_prefixes == 1'
	eventually 60 has d1 '.kind == "fifa" and .options.bandwidth == 375000'
	eventually 60 has ifb-d1 '.options.bandwidth == 625000'
	eventually 60 has d2 '.prefixes == 1 and .aggregates[0].state == "live"'
}
is_as_configured

dpkg -i new/*.deb
dpkg --compare-versions "$(aqmtc -V | grep -o '[0-9.]*$')" gt "${before##*[ -]}"
systemctl restart aqmtc-eaqm
systemctl reload aqmtc@d{0,1,2}
is_as_configured
refuses 2 'older' aqmtc qdisc change dev d0 root green diffserv4
echo "today's aqmtc works with the modules that are still loaded"

aqmtc shape dev d1 off
for device in d0 d2; do aqmtc qdisc del dev "$device" root; done
modprobe -r sch_green sch_fifa sch_purple sch_2rred sch_eaqm_edge
systemctl restart aqmtc@d{0,1,2} aqmtc-eaqm
is_as_configured
aqmtc qdisc change dev d0 root green diffserv4
echo "today's modules take the stored configuration"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# Leaves the metrics of all five kinds, of an aggregate and of autorate, in /out.
set -euo pipefail
# shellcheck source=tests/guest/lib.sh
. ./lib.sh
# shellcheck source=tests/guest/edges.sh
. ./edges.sh

set_up
egress --announce 10.2.0.0/24
ingress --peer 10.2.0.2
eventually 10 aggregate '.state == "live"'
for kind in "${KINDS[@]}"; do
	ip -n a link add "of-$kind" up type dummy
	aqmtc -n a qdisc add dev "of-$kind" root "$kind" bandwidth 1mbit
done
ip -n a link add varying up type dummy
at a aqmtc autorate dev varying reflector 10.2.0.2 &
sleep 1
aqmtc -n a metrics >/out/all.prom
for name in "${KINDS[@]}" class aggregate autorate; do grep -q "^aqm_${name}_" /out/all.prom; done

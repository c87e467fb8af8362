#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# Leaves the metrics of all five kinds, and of an aggregate, in /out.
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
aqmtc -n a metrics >/out/all.prom
for name in "${KINDS[@]}" class aggregate; do grep -q "^aqm_${name}_" /out/all.prom; done

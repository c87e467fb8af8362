#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# The privileged half of scripts/enter. It runs in a private mount namespace.
set -eu
root=$1 project=$2 cache=$3 user=$4 groups=$5
shift 5

for directory in /dev /proc "$cache" "$project"; do
	mkdir -p "$root$directory"
	mount --rbind "$directory" "$root$directory"
done
for file in /etc/resolv.conf /etc/hosts /etc/ssl/certs/ca-certificates.crt; do
	if [ -e "$file" ]; then
		[ -e "$root$file" ] || install -D /dev/null "$root$file"
		mount --bind "$file" "$root$file"
	fi
done
exec chroot --userspec="$user" --groups="$groups" "$root" "$@"

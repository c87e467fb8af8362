# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Paths, messages and resumable steps for every script.

set -euo pipefail

PROJECT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
CACHE=$(realpath -m "${RUST_AQM_CACHE:-${XDG_CACHE_HOME:-${HOME:-/root}/.cache}/rust-aqm}")

say() { printf 'rust-aqm: %s\n' "$*" >&2; }

die() {
	say "error: $*"
	exit 1
}

# Prints a short name for whatever arrives on standard input.
digest() { sha256sum | cut -c1-12; }

# Prints the words of files in scripts/config, one a line, without comments.
config_words() { (cd "$PROJECT/scripts/config" && sed 's/#.*//' "$@") | grep -oE '[^[:space:]]+'; }

# Build products of this checkout. Checkouts share toolchains and kernels only.
# shellcheck disable=SC2034
BUILD=$CACHE/build-$(digest <<<"$PROJECT")

KINDS=("$PROJECT"/kmod/sch_*.rs)
KINDS=("${KINDS[@]##*/sch_}")
KINDS=("${KINDS[@]%.rs}")
# The roots that run one of those on each transmit queue. They have no modules of their own.
MQ_KINDS=(green_mq fifa_mq)

# shellcheck source=scripts/lib/arch.sh
. "$PROJECT/scripts/lib/arch.sh"

project_version() { sed -n 's/^version = "\(.*\)"/\1/p' "$PROJECT/Cargo.toml"; }

need_cargo() {
	command -v "${CARGO:-cargo}" >/dev/null || die "${CARGO:-cargo} is not installed; CARGO= names another"
}

# install_plugins FROM TO: one library serves every kind.
install_plugins() {
	local kind
	install -Dm644 "$1/libaqm_tc_plugin.so" "$2/rust-aqm.so"
	for kind in "${KINDS[@]}" "${MQ_KINDS[@]}"; do ln -sf rust-aqm.so "$2/q_$kind.so"; done
}

as_root() {
	if [ "$(id -u)" = 0 ]; then
		"$@"
	elif command -v sudo >/dev/null; then
		sudo "$@"
	else
		die "'$1' needs root: install sudo, or run as root"
	fi
}

# logged LOG TITLE COMMAND...
# Runs COMMAND with its output in LOG, and shows the latest line twice a minute.
logged() {
	local log=$1 title=$2 start=$SECONDS status ticker
	shift 2
	say "$title"
	(
		while { sleep 30; } 2>/dev/null; do
			say "  $((SECONDS - start)) s: $(tail -n1 "$log" | cut -c1-90)"
			kill -0 $$ || break
		done
	) </dev/null >/dev/null 9>&- &
	ticker=$!
	set +e
	(
		set -e
		"$@"
	) >"$log" 2>&1
	status=$?
	set -e
	pkill -P "$ticker" || kill "$ticker" || true
	if [ "$status" != 0 ]; then
		tail -n 40 "$log" >&2
		die "this step failed; the whole log is $log. Run the command again to resume."
	fi
	say "  done in $((SECONDS - start)) s"
}

# step PATH TITLE COMMAND...
# Runs COMMAND unless it has succeeded for PATH before. Concurrent callers wait for one another.
step() {
	local path=$1
	shift
	[ -e "$path.done" ] && return
	mkdir -p "$(dirname "$path")"
	(
		flock 9
		[ -e "$path.done" ] && exit
		logged "$path.log" "$@"
		touch "$path.done"
	) 9>"$path.lock"
}

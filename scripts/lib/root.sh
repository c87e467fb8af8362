# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# The toolchain root: a Debian folder with the compiler that built Debian's kernel.

SUITE=trixie
ROOT_PACKAGES=$(config_words root-packages)
ROOT=$CACHE/root-$(digest <<<"$SUITE $ROOT_PACKAGES")

# use_cross_root ARCHITECTURE: chooses the root that cross-builds for it and emulates it.
use_cross_root() {
	use_architecture "$1"
	ROOT_PACKAGES=$(config_words cross-root-packages | sed "s/ARCHITECTURE/$ARCHITECTURE/; s/TRIPLET/$TRIPLET/")
	ROOT=$CACHE/root-$ARCHITECTURE-$(digest <<<"$SUITE $ROOT_PACKAGES")
}

install_prerequisites() {
	local missing=()
	[ "$(uname -m)" = x86_64 ] || die "the toolchain root needs an x86-64 machine, and this one is $(uname -m)"
	command -v mmdebstrap >/dev/null || missing+=(mmdebstrap)
	command -v pkill >/dev/null || missing+=(procps)
	[ -e /usr/share/keyrings/debian-archive-keyring.gpg ] || missing+=(debian-archive-keyring)
	[ ${#missing[@]} = 0 ] && return
	command -v apt-get >/dev/null || die "install these packages first: ${missing[*]}"
	say "installing ${missing[*]}"
	as_root apt-get update -qq >&2 || say "some package lists could not be updated; trying anyway"
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}" >&2
}

# Prints the mirror that the user or the host's apt names, or nothing.
debian_mirror() {
	if [ -n "${RUST_AQM_MIRROR:-}" ]; then
		echo "$RUST_AQM_MIRROR"
	elif command -v apt-get >/dev/null; then
		# shellcheck disable=SC2016 # apt expands this
		apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
	fi
}

# bootstrap FOLDER PACKAGE...: a Debian system that also knows the backports.
bootstrap() {
	local folder=$1 mirror proxy='' options=()
	mirror=$(debian_mirror)
	command -v apt-config >/dev/null && eval "$(apt-config shell proxy Acquire::http::Proxy)"
	proxy=${proxy:-${http_proxy:-}}
	[ -n "$proxy" ] && options+=(--aptopt="Acquire::http::Proxy \"$proxy\"")
	[[ ! ${*:2} =~ :(arm64|armhf) ]] || options+=("--architectures=amd64,${BASH_REMATCH[1]}")
	as_root rm -rf --one-file-system "$folder"
	# The private mount namespace takes mmdebstrap's mounts with it if it is interrupted.
	# shellcheck disable=SC2016 # the hook's shell expands $1
	as_root unshare --mount mmdebstrap --verbose --mode=root --variant=apt "${options[@]}" \
		--include="${*:2}" \
		--dpkgopt='force-unsafe-io' --dpkgopt='path-exclude=/usr/share/doc/*' \
		--customize-hook='sed -n "1s/ '$SUITE' / '$SUITE'-backports /p" "$1/etc/apt/sources.list" \
			>"$1/etc/apt/sources.list.d/backports.list"' \
		"$SUITE" "$folder" ${mirror:+"$mirror"}
}

need_root() {
	[ -e "$ROOT.done" ] && return
	# apt refuses to run twice at a time.
	mkdir -p "$CACHE"
	(
		flock 9
		install_prerequisites
	) 9>"$CACHE/prerequisites.lock"
	# Ask for sudo's password here, where the prompt can be seen.
	as_root true
	# shellcheck disable=SC2086 # a word for each package
	step "$ROOT" "making the toolchain root (about 3 minutes)" bootstrap "$ROOT" $ROOT_PACKAGES
}

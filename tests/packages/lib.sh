# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Clean Debian systems, for the tests that install as an operator would.

# shellcheck source=scripts/lib/root.sh
. "$PROJECT/scripts/lib/root.sh"

# make_packages ARCHITECTURE: into out/deb, which no other test changes until this one ends.
make_packages() {
	mkdir -p "$BUILD"
	exec 7>"$BUILD/packages.lock"
	flock 7
	ARCH=$1 "$PROJECT/scripts/deb"
}

# start KERNEL: sets its release and version, and makes a work folder with a copy of the repository.
start() {
	cd "$PROJECT" || return
	# shellcheck disable=SC2016,SC2034 # the inner shell expands these
	read -r release version < <(scripts/enter bash -c \
		'. scripts/lib/common.sh; . scripts/lib/kernel.sh; "need_$1_kernel"; echo "$RELEASE $VERSION"' - "$1")
	work=$(mktemp -d "$BUILD/packages.XXXXXX")
	chmod 755 "$work"
	mkdir "$work"/{job,shared}
	trap finish EXIT
	git clone --quiet --bare . "$work/shared/rust-aqm.git"
}

# After a failure the logs stay.
finish() {
	if [ $? = 0 ]; then
		as_root rm -rf --one-file-system "$work"
	else
		as_root find "$work" -mindepth 1 -maxdepth 1 ! -name '*.log' -exec rm -rf --one-file-system {} +
	fi
}

# inside ROOT COMMAND...: it sees only the folder "shared" of ours, and starts there.
inside() {
	local proxies
	mapfile -t proxies < <(env | grep -iE '^(https?|no)_proxy=')
	as_root unshare --mount scripts/lib/chroot.sh "$1" "$work/shared" "$work/shared" 0:0 0 \
		env -i -C "$work/shared" PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root \
		DEBIAN_FRONTEND=noninteractive INITRD=No "${proxies[@]}" "${@:2}"
}

# apt_install ROOT ARGUMENT...
apt_install() { inside "$1" apt-get install -y --no-install-recommends "${@:2}"; }

# new_system ROOT PACKAGE...
new_system() {
	bootstrap "$@"
	[ "$SUITE" = trixie ] || as_root rm "$1/etc/apt/sources.list.d/backports.list"
	inside "$1" apt-get update
}

# make_guest APT_ARGUMENT...: an image that boots systemd, with the kernel that these install.
make_guest() {
	local root=$work/guest
	new_system "$root" systemd-sysv udev kmod iproute2 iperf3 jq procps cpio
	apt_install "$root" "$@"
	inside "$root" depmod "$release"
	as_root rm -rf "$root"/var/{cache/apt,lib/apt/lists} "$root/usr/lib/modules/$release"/kernel/{sound,drivers/{gpu,media,net/wireless}}
	as_root install -Dm755 scripts/lib/guest-init.sh "$root/guest-init"
	as_root cp tests/packages/job.service "$root/etc/systemd/system/"
	inside "$root" systemctl add-wants multi-user.target job.service
	as_root ln -s usr/sbin/init "$root/init"
	as_root mkdir -p "$root"/{host,job,out}
	as_root chroot "$root" sh -c 'find . | cpio --quiet -o -H newc' >"$work/image"
}

# built_as ROOT TEXT: what modinfo says of the build, which is nothing for one on the kernel crate.
built_as() {
	local said
	said=$(inside "$1" modinfo -k "$release" -F rust sch_green)
	[ "$said" = "$2" ] || die "the modules are built as '$said', not as '$2'"
}

# no_warnings LOG: of the compilers, objtool or modpost.
no_warnings() {
	[ -s "$1" ] || die "the build left no log in $1"
	! grep -E '\.(o|ko|c|h)[]:].*warning|^WARNING|^warning' "$1" || die "the build has warnings"
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Builds the guests' initramfs from the toolchain root's own programs. Runs inside that root.

pack() { (cd "$1" && find . | cpio --quiet -o -H newc -R 0:0); }

# libraries FILE...: the loader and all libraries that they need, below the current folder. Unlike
# ldd, this works for any architecture.
libraries() {
	local found='' more
	while
		# shellcheck disable=SC2086 # a word for each library
		more=$({ readelf -dl "$@" $found 2>/dev/null || true; } |
			sed -nE "s|.*NEEDED.*\[(.*)\]|usr/lib/$TRIPLET/\1|p; s|.*interpreter: /(.*)\]|usr/\1|p" | sort -u)
		[ "$more" != "$found" ]
	do found=$more; done
	echo "$found"
}

# The guest's programs for another architecture, unpacked in SYSROOT.
fetch_programs() {
	local link
	use_archive "$KERNELS/apt-trixie-$ARCHITECTURE" trixie "$ARCHITECTURE"
	apt-get "${APT[@]}" update
	# shellcheck disable=SC2046 # a word for each package
	unpack_system "$SYSROOT" $(config_words cross-guest-packages)
	find . -type l -lname '/*' | while read -r link; do ln -sfn "$SYSROOT$(readlink "$link")" "$link"; done
}

make_base() {
	local tree=$BASE.tree name programs
	rm -rf "$tree"
	mkdir -p "$tree"/{usr/{bin,sbin,lib,lib64,local/bin},busybox,dev,etc,host,job,out,proc,root,run,sys,tmp,var}
	chmod 1777 "$tree/tmp"
	for name in bin sbin lib lib64; do ln -s "usr/$name" "$tree/$name"; done
	ln -s /run "$tree/var/run"
	cd "$SYSROOT" || return
	mapfile -t programs < <(dpkg -L coreutils | grep '^/usr/bin/.' | cut -c2-)
	for name in busybox $(config_words guest-programs); do
		if [ -e "usr/sbin/$name" ]; then programs+=("usr/sbin/$name"); else programs+=("usr/bin/$name"); fi
	done
	programs+=("usr/lib/$TRIPLET"/{libgcc_s.so.1,libm.so.6})
	{ printf '%s\n' "${programs[@]}" && libraries "${programs[@]}"; } | sort -u | xargs cp -L --parents -t "$tree"
	cp -r --parents usr/share/iproute2 "usr/lib/$TRIPLET/tc" /etc/passwd /etc/group "$tree"
	# A root for cross builds has not installed tcpdump, which needs its user.
	grep -q ^tcpdump: "$tree/etc/passwd" || echo 'tcpdump:x:99:99::/:/bin/false' >>"$tree/etc/passwd"
	echo '127.0.0.1 localhost' >"$tree/etc/hosts"
	for name in $(busybox --list); do ln -s /usr/bin/busybox "$tree/busybox/$name"; done
	cp "$PROJECT/scripts/lib/guest-init.sh" "$tree/init"
	pack "$tree" >"$BASE"
	rm -rf "$tree"
}

# The kernel's own modules are stored uncompressed: unpacking them under emulation is slow.
select_modules() {
	local names
	rm -rf "$SELECTED"
	mkdir -p "$SELECTED"
	[ -n "$KERNEL_MODULES" ] || return 0
	# shellcheck disable=SC2153 # kernel.sh sets it
	depmod -b "$PACKAGES/usr" "$RELEASE"
	names=$(config_words guest-modules | paste -sd'|')
	cd "$KERNEL_MODULES" || return
	grep -E "^[^:]*/($names)\.ko[^/:]*:" modules.dep | tr -d : | xargs -n1 | sort -u |
		xargs cp --parents -t "$SELECTED" modules.builtin* modules.order
	find "$SELECTED" -name '*.xz' -exec unxz {} +
}

need_guest_modules() {
	SELECTED=$KDIR-guest-$(config_words guest-modules | digest)
	step "$SELECTED" "choosing the guest's modules" select_modules
}

# make_image FILE [MODULES]: for the kernel chosen last, with our tools freshly built, and our
# modules too unless a folder has them.
make_image() {
	local image=$1 tree release built=$BUILD/target/$TOOLS
	SYSROOT=/
	if [ -n "$CROSS" ]; then
		SYSROOT=$KERNELS/programs-$ARCHITECTURE-$(config_words cross-guest-packages | digest)
		step "$SYSROOT" "fetching the guest's programs" fetch_programs
	fi
	BASE=$KERNELS/base-$({ echo "${SYSROOT##*/}" && config_words guest-programs && declare -f make_base libraries &&
		cat "$PROJECT/scripts/lib/guest-init.sh"; } | digest)
	step "$BASE" "packing the guest's programs" make_base
	need_guest_modules
	[ -e "$built/aqmtc" ] || say "building the modules and the tools (about 3 minutes)"
	MODULES=${2:-}
	[ -n "$MODULES" ] || build_modules modules
	cargo_build --quiet >&2

	release=$(sed 's/.*"\(.*\)"/\1/' "$KDIR/include/generated/utsrelease.h")
	tree=$(mktemp -d "$image.XXXXXX")
	chmod 755 "$tree"
	mkdir -p "$tree/usr/lib/modules" "$tree/usr/local/bin"
	cp -r "$SELECTED" "$tree/usr/lib/modules/$release"
	[ -n "$KERNEL_MODULES" ] || cp "$KDIR"/modules.{order,builtin,builtin.modinfo} "$tree/usr/lib/modules/$release"
	ARCH=$ARCHITECTURE DESTDIR=$tree MODULE_DIR=/usr/lib/modules "$PROJECT/scripts/install" modules "$MODULES"
	[ -d "$tree/usr/lib/modules/$release/updates" ] || die "the modules that were given are not for Linux $release"
	depmod -b "$tree/usr" "$release"
	cp "$built"/{aqmtc,aqm-lab} "$tree/usr/local/bin"
	install_plugins "$built" "$tree/usr/lib/$TRIPLET/tc"
	{ cat "$BASE" && pack "$tree"; } >"$tree.cpio"
	mv "$tree.cpio" "$image"
	rm -rf "$tree"
}

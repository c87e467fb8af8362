# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Builds the guests' initramfs from the toolchain root's own programs. Runs inside that root.

pack() { (cd "$1" && find . | cpio --quiet -o -H newc -R 0:0); }

# copy_programs DIRECTORY PROGRAM...: with their libraries.
copy_programs() {
	local directory=$1
	shift
	{
		printf '%s\n' "$@"
		{ ldd "$@" 2>/dev/null || true; } | grep -P '^\t' | grep -o '/[^ ]*'
	} | sort -u | xargs cp -L --parents -t "$directory"
}

make_base() {
	local tree=$BASE.tree name programs
	rm -rf "$tree"
	mkdir -p "$tree"/{usr/{bin,sbin,lib,lib64,local/bin},busybox,dev,etc,host,job,out,proc,root,run,sys,tmp,var}
	chmod 1777 "$tree/tmp"
	for name in bin sbin lib lib64; do ln -s "usr/$name" "$tree/$name"; done
	ln -s /run "$tree/var/run"
	mapfile -t programs < <(
		dpkg -L coreutils | grep '^/usr/bin/.'
		config_words guest-programs | xargs which
	)
	copy_programs "$tree" "${programs[@]}" /usr/bin/busybox /usr/lib/*/libgcc_s.so.1 /usr/lib/*/libm.so.6
	cp -r --parents /usr/share/iproute2 /usr/lib/*/tc /etc/passwd /etc/group "$tree"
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

# make_image FILE: for the kernel chosen last, with our modules and tools freshly built.
make_image() {
	local image=$1 tree release
	BASE=$KERNELS/base-$({ config_words guest-programs && declare -f make_base && cat "$PROJECT/scripts/lib/guest-init.sh"; } | digest)
	SELECTED=$KDIR-guest-$(config_words guest-modules | digest)
	step "$BASE" "packing the guest's programs" make_base
	step "$SELECTED" "choosing the guest's modules" select_modules
	[ -e "$BUILD/target/release/aqmtc" ] || say "building the modules and the tools (about 3 minutes)"
	build_modules modules
	cargo build --quiet --release --locked --manifest-path "$PROJECT/Cargo.toml" >&2

	release=$(sed 's/.*"\(.*\)"/\1/' "$KDIR/include/generated/utsrelease.h")
	tree=$(mktemp -d "$image.XXXXXX")
	chmod 755 "$tree"
	mkdir -p "$tree/usr/lib/modules" "$tree/usr/local/bin"
	cp -r "$SELECTED" "$tree/usr/lib/modules/$release"
	[ -n "$KERNEL_MODULES" ] || cp "$KDIR"/modules.{order,builtin,builtin.modinfo} "$tree/usr/lib/modules/$release"
	DESTDIR=$tree "$PROJECT/scripts/install" modules "$MODULES"
	depmod -b "$tree/usr" "$release"
	cp "$BUILD"/target/release/{aqmtc,aqm-lab} "$tree/usr/local/bin"
	install_plugins "$BUILD/target/release" "$tree/$TC_PLUGINS"
	{ cat "$BASE" && pack "$tree"; } >"$tree.cpio"
	mv "$tree.cpio" "$image"
	rm -rf "$tree"
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Builds the modules against any kernel tree.

# check_compiler HEADERS: a Rust module must be built by the very compiler that built its kernel.
check_compiler() {
	local wanted found
	grep -qx CONFIG_RUST=y "$1/.config" || die "the kernel in $1 was built without CONFIG_RUST"
	wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT="\(.*\)"/\1/p' "$1/.config")
	found=$(rustc -V 2>/dev/null) || die "rustc is not installed; this kernel needs '$wanted'"
	[ "$wanted" = "$found" ] || die "this kernel was built by '$wanted', but the PATH has '$found'"
	command -v bindgen >/dev/null || die "bindgen is not installed"
}

# unpack_source TARBALL DIRECTORY: without the largest parts, which no x86 build here reads.
unpack_source() {
	tar -xf "$1" -C "$2" --strip-components=1 --exclude='*/drivers/gpu/drm/amd/include' --exclude='*/boot/dts'
}

# make_metadata HEADERS SOURCE TREE RELEASE
# Debian's headers lack the .rmeta files that Rust modules need. This makes a TREE that has them.
make_metadata() {
	check_compiler "$1"
	mkdir -p "$3"
	cp "$1/.config" "$3"
	make -C "$2" O="$3" KERNELRELEASE="$4" -j"$(nproc)" olddefconfig
	grep -qx CONFIG_RUST=y "$3/.config" || make -C "$2" O="$3" rustavailable
	make -C "$2" O="$3" KERNELRELEASE="$4" -j"$(nproc)" modules_prepare
	cp "$1/Module.symvers" "$3"
}

# run_kbuild TREE DIRECTORY [MAKE_ARGUMENT...]: the products go to DIRECTORY, not beside the sources.
run_kbuild() {
	local entry
	mkdir -p "$2"
	for entry in Kbuild kmod netlink-proto; do
		[ "$2/$entry" -ef "$PROJECT/$entry" ] || ln -sfn "$PROJECT/$entry" "$2/$entry"
	done
	# BTF cannot describe Rust, and would need the kernel's vmlinux.
	flock "$2" make -s -C "$1" M="$2" -j"$(nproc)" CONFIG_DEBUG_INFO_BTF_MODULES= "${@:3}" modules >&2
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fetches and prepares kernels. Runs inside the toolchain root.
#
# Each need_*_kernel sets KDIR (a tree to build modules against), KERNEL_IMAGE, KERNEL_MODULES (the
# kernel's own modules, if it has any) and KERNEL_MAKE (arguments that every make for it needs).
# shellcheck disable=SC2034

# shellcheck source=scripts/lib/kbuild.sh
. "$PROJECT/scripts/lib/kbuild.sh"
# shellcheck source=scripts/lib/apt.sh
. "$PROJECT/scripts/lib/apt.sh"

use_architecture amd64

# A Rust module must be built by the compiler that built its kernel, so kernels are keyed by it.
KERNELS=$CACHE/kernels-$({ rustc -V && gcc --version; } | digest)
APT=(-o "Dir::State::lists=$KERNELS/apt/lists" -o "Dir::Cache=$KERNELS/apt" -o APT::Sandbox::User=root)

# resolve SUITE FILE. Versions come and go: the newest is written down once, and used from then on.
resolve() {
	mkdir -p "$KERNELS/apt/lists/partial"
	apt-get "${APT[@]}" update
	apt-cache "${APT[@]}" show "linux-image-amd64/$1" |
		sed -nE 's/^Depends:.*linux-image-([^ ]+) \(= ([^)]+)\).*/\1 \2/p' | grep -m1 . >"$2"
}

fetch_source() {
	unpack "$SOURCE" "linux-source-$SERIES=$VERSION"
	unpack_source usr/src/linux-source-*.tar.xz .
	rm -r usr/src
}

need_source() {
	read -r RELEASE VERSION <"$KERNELS/$1"
	SERIES=$(cut -d. -f1,2 <<<"${RELEASE%%+*}")
	SOURCE=$KERNELS/source-$VERSION
	step "$SOURCE" "unpacking the source of Linux $VERSION (about 1 minute)" fetch_source
}

need_backports_source() {
	step "$KERNELS/stock" "finding Debian's current backports kernel" resolve trixie-backports "$KERNELS/stock"
	need_source stock
}

need_stock_kernel() {
	need_backports_source
	PACKAGES=$KERNELS/packages-$RELEASE
	KDIR=$KERNELS/stock-$RELEASE
	KERNEL_MODULES=$PACKAGES/usr/lib/modules/$RELEASE
	KERNEL_IMAGE=$KERNEL_MODULES/vmlinuz
	KERNEL_MAKE=("KERNELRELEASE=$RELEASE")
	step "$PACKAGES" "fetching Linux $RELEASE" \
		unpack "$PACKAGES" linux-{base,binary,modules,headers}-"$RELEASE=$VERSION"
	step "$KDIR" "preparing Linux $RELEASE for Rust modules (about 4 minutes)" \
		make_metadata "$PACKAGES/usr/src/linux-headers-$RELEASE" "$SOURCE" "$KDIR" "${KERNEL_MAKE[@]}"
}

# fetch_binary_kernel SUITE: its image, modules and headers, with this machine's Kbuild programs.
fetch_binary_kernel() {
	local headers parts
	use_archive "$KERNELS/apt-$1-$ARCHITECTURE" "$1" "$ARCHITECTURE"
	apt-get "${APT[@]}" update
	headers=$(dependencies "linux-headers-${ARCHITECTURE/armhf/armmp}" | grep '^linux-headers-')
	mapfile -t parts < <(dependencies "$headers" | sed -nE 's/^(linux-headers-.*)/\1/p; s/^(linux-kbuild-.*)/\1:amd64/p')
	unpack "$PACKAGES" "$headers" "${headers/headers/image}" "${parts[@]}"
	[ ! -d lib/modules ] || mv lib/modules usr/lib
	sed -i "s| /usr/src/| $PACKAGES/usr/src/|" "usr/src/$headers/Makefile"
	echo "${headers#linux-headers-} $(apt-cache "${APT[@]}" show "$headers" | sed -n 's/^Version: //p')" >release
}

# need_binary_kernel SUITE ARCHITECTURE: one without CONFIG_RUST, as Debian ships it.
need_binary_kernel() {
	use_architecture "$2"
	PACKAGES=$KERNELS/binary-$1-$2
	step "$PACKAGES" "fetching the $2 kernel of Debian $1" fetch_binary_kernel "$1"
	read -r RELEASE VERSION <"$PACKAGES/release"
	KDIR=$PACKAGES/usr/src/linux-headers-$RELEASE
	KERNEL_MODULES=$PACKAGES/usr/lib/modules/$RELEASE
	KERNEL_IMAGE=$PACKAGES/boot/vmlinuz-$RELEASE
	# The root has only one version of gcc.
	KERNEL_MAKE=("CC=${CROSS}gcc")
}

need_stable_kernel() { need_binary_kernel trixie amd64; }
need_arm64_kernel() { need_binary_kernel trixie arm64; }
need_armhf_kernel() { need_binary_kernel trixie armhf; }
need_oldstable_kernel() { need_binary_kernel bookworm amd64; }

# build_kernel TARGET OPTIONS
build_kernel() {
	local target=$1 options=$2 option make=(make -C "$SOURCE" O="$KDIR" "${KERNEL_MAKE[@]}" -j"$(nproc)")
	if [ ! -e "$KDIR/configured" ]; then
		"${make[@]}" tinyconfig
		for option in $options; do
			"$SOURCE/scripts/config" --file "$KDIR/.config" --keep-case --enable "$option"
		done
		"$SOURCE/scripts/config" --file "$KDIR/.config" --disable CC_OPTIMIZE_FOR_SIZE --disable SLUB_TINY
		"${make[@]}" olddefconfig
		for option in $options; do
			grep -qx "CONFIG_$option=y" "$KDIR/.config" || die "CONFIG_$option could not be turned on"
		done
		touch "$KDIR/configured"
	fi
	"${make[@]}" "${target##*/}" modules
}

# need_own_kernel NAME TITLE IMAGE OPTIONS: built from SOURCE.
need_own_kernel() {
	KDIR=$KERNELS/$1-$VERSION-$(sort <<<"$4" | digest)
	KERNEL_MODULES=
	KERNEL_IMAGE=$KDIR/$3
	step "$KDIR" "building $2" build_kernel "$3" "$4"
}

need_uml_kernel() {
	need_backports_source
	KERNEL_MAKE=(ARCH=um)
	need_own_kernel uml "User-Mode Linux (about 8 minutes)" linux "$(config_words common.config uml.config)"
}

need_lts_kernel() {
	step "$KERNELS/lts" "finding Debian's current long-term kernel" resolve trixie "$KERNELS/lts"
	need_source lts
	# 6.12 tells bindgen the target of User-Mode Linux only when clang builds it.
	KERNEL_MAKE=(ARCH=um BINDGEN_TARGET=x86_64-linux-gnu)
	need_own_kernel lts "User-Mode Linux $SERIES (about 8 minutes)" linux \
		"$(config_words common.config uml.config | grep -vx NET_SCH_DUALPI2)"
}

need_debug_kernel() {
	need_backports_source
	KERNEL_MAKE=(LLVM=1)
	need_own_kernel debug "the debug kernel (about 25 minutes)" arch/x86/boot/bzImage \
		"$(config_words common.config debug.config)"
}

# build_modules NAME [MAKE_ARGUMENT...]
# Builds our modules for the kernel chosen last, into MODULES. The checkout stays clean.
build_modules() {
	MODULES=$BUILD/$1-${KDIR##*/}
	run_kbuild "$KDIR" "$MODULES" "${KERNEL_MAKE[@]}" "${@:2}"
}

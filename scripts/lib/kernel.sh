# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# Fetches and prepares kernels. Runs inside the toolchain root.
#
# Each need_*_kernel sets KDIR (a tree to build modules against), KERNEL_IMAGE, KERNEL_MODULES (the
# kernel's own modules, if it has any) and KERNEL_MAKE (arguments that every make for it needs).
# shellcheck disable=SC2034

# A Rust module must be built by the compiler that built its kernel, so kernels are keyed by it.
KERNELS=$CACHE/kernels-$({ rustc -V && gcc --version; } | digest)
APT=(-o "Dir::State::lists=$KERNELS/apt/lists" -o "Dir::Cache=$KERNELS/apt" -o APT::Sandbox::User=root)

# Backports versions come and go: resolve the newest once, and keep using it.
resolve_stock() {
	mkdir -p "$KERNELS/apt/lists/partial"
	apt-get "${APT[@]}" update
	apt-cache "${APT[@]}" show linux-image-amd64/trixie-backports |
		sed -nE 's/^Depends:.*linux-image-([^ ]+) \(= ([^)]+)\).*/\1 \2/p' | grep -m1 . >"$KERNELS/stock"
}

# unpack DIRECTORY PACKAGE...
unpack() {
	local directory=$1 package
	shift
	rm -rf "$directory"
	mkdir -p "$directory"
	cd "$directory" || return
	apt-get "${APT[@]}" download "$@"
	for package in ./*.deb; do
		dpkg-deb -x "$package" .
		rm "$package"
	done
}

fetch_source() {
	unpack "$SOURCE" "linux-source-$SERIES=$VERSION"
	tar -xf usr/src/linux-source-*.tar.xz --strip-components=1 \
		--exclude='*/drivers/gpu/drm/amd/include' --exclude='*/boot/dts'
	rm -r usr/src
}

need_source() {
	step "$KERNELS/stock" "finding Debian's current backports kernel" resolve_stock
	read -r RELEASE VERSION <"$KERNELS/stock"
	SERIES=$(cut -d. -f1,2 <<<"${RELEASE%%+*}")
	SOURCE=$KERNELS/source-$VERSION
	step "$SOURCE" "unpacking the source of Linux $VERSION (about 1 minute)" fetch_source
}

# Debian's headers lack the .rmeta files that Rust modules need, so they are made again.
prepare_stock() {
	local headers=$PACKAGES/usr/src/linux-headers-$RELEASE wanted
	wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT="\(.*\)"/\1/p' "$headers/.config")
	[ "$wanted" = "$(rustc -V)" ] ||
		die "Linux $RELEASE was built by '$wanted', but the toolchain root has '$(rustc -V)'"
	mkdir -p "$KDIR"
	cp "$headers/.config" "$KDIR"
	make -C "$SOURCE" O="$KDIR" "${KERNEL_MAKE[@]}" -j"$(nproc)" olddefconfig modules_prepare
	cp "$headers/Module.symvers" "$KDIR"
}

need_stock_kernel() {
	need_source
	PACKAGES=$KERNELS/packages-$RELEASE
	KDIR=$KERNELS/stock-$RELEASE
	KERNEL_MODULES=$PACKAGES/usr/lib/modules/$RELEASE
	KERNEL_IMAGE=$KERNEL_MODULES/vmlinuz
	KERNEL_MAKE=("KERNELRELEASE=$RELEASE")
	step "$PACKAGES" "fetching Linux $RELEASE" \
		unpack "$PACKAGES" linux-{base,binary,modules,headers}-"$RELEASE=$VERSION"
	step "$KDIR" "preparing Linux $RELEASE for Rust modules (about 4 minutes)" prepare_stock
}

# build_kernel TARGET CONFIG_FILE...
build_kernel() {
	local target=$1 options option make=(make -C "$SOURCE" O="$KDIR" "${KERNEL_MAKE[@]}" -j"$(nproc)")
	shift
	options=$(for file; do config_words "$file"; done)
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
	"${make[@]}" "$target" modules
}

need_uml_kernel() {
	need_source
	KDIR=$KERNELS/uml-$VERSION-$(config_words uml.config | digest)
	KERNEL_MODULES=
	KERNEL_IMAGE=$KDIR/linux
	KERNEL_MAKE=(ARCH=um)
	step "$KDIR" "building User-Mode Linux (about 8 minutes)" build_kernel linux uml.config
}

# build_modules NAME [MAKE_ARGUMENT...]
# Builds our modules for the kernel chosen last, into MODULES. The checkout stays clean.
build_modules() {
	local name=$1 entry
	shift
	MODULES=$BUILD/$name-${KDIR##*/}
	mkdir -p "$MODULES"
	for entry in Kbuild kmod netlink-proto; do
		[ -e "$MODULES/$entry" ] || ln -s "$PROJECT/$entry" "$MODULES/"
	done
	flock "$MODULES" make -s -C "$KDIR" M="$MODULES" "${KERNEL_MAKE[@]}" -j"$(nproc)" \
		CONFIG_DEBUG_INFO_BTF_MODULES= "$@" modules >&2
}

# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash disable=SC2034
# The names that one architecture goes by.

# debian_name NAME: of an architecture that we support.
debian_name() {
	case $1 in
	x86 | x86_64 | amd64 | um) echo amd64 ;;
	arm64 | aarch64) echo arm64 ;;
	arm | armhf | armv7 | armv[78]l) echo armhf ;;
	*) return 1 ;;
	esac
}

# use_architecture NAME: if that is empty, this machine's. CROSS is the prefix of its
# compiler, and empty for this machine's. TOOLS is where Cargo's target folder has its programs.
use_architecture() {
	local native
	ARCHITECTURE=$(debian_name "${1:-$(uname -m)}") ||
		die "the architecture '${1:-$(uname -m)}' is not supported: only x86_64, arm64 and arm (ARMv7) are"
	case $ARCHITECTURE in
	amd64) KERNEL_ARCH=x86_64 TRIPLET=x86_64-linux-gnu RUST_TARGET=x86_64-unknown-linux-gnu ;;
	arm64) KERNEL_ARCH=arm64 TRIPLET=aarch64-linux-gnu RUST_TARGET=aarch64-unknown-linux-gnu ;;
	armhf) KERNEL_ARCH=arm TRIPLET=arm-linux-gnueabihf RUST_TARGET=armv7-unknown-linux-gnueabihf ;;
	esac
	CROSS='' TOOLS=release native=$(debian_name "$(uname -m)") || true
	if [ "$ARCHITECTURE" != "$native" ]; then
		CROSS=${CROSS_COMPILE:-$TRIPLET-} TOOLS=$RUST_TARGET/release
	fi
}

cargo_for_target() {
	local cross=()
	[ -z "$CROSS" ] || cross=(--config "target.$RUST_TARGET.linker='${CROSS}gcc'")
	"${CARGO:-cargo}" build --locked --manifest-path "$PROJECT/Cargo.toml" "${cross[@]}" "$@"
}

# cargo_build ARGUMENT...: a release build for that architecture.
cargo_build() { cargo_for_target --release ${CROSS:+--target "$RUST_TARGET"} "$@"; }

# build_static FOLDER: a small aqmtc that needs no library, as STATIC within that target folder. glibc
# would be a third of it, so it takes musl from the folder MUSL. Debian has no Rust library for musl, so
# that is built here.
build_static() {
	local target=${RUST_TARGET/gnu/musl} musl=${MUSL:-/usr/lib/${TRIPLET/gnu/musl}} gcc
	[ -e "$musl/libc.a" ] || die "there is no libc.a in $musl; install musl-dev:$ARCHITECTURE, or name its folder with MUSL="
	STATIC=$1/$target/small/aqmtc gcc=$(dirname "$("${CROSS}gcc" -print-libgcc-file-name)")
	mkdir -p "$1/$target"
	"${CROSS}gcc" -Os -c "$PROJECT/packaging/no-unwinder.c" -o "$1/$target/no-unwinder.o"
	"${CROSS}ar" rc "$1/$target/libunwind.a" "$1/$target/no-unwinder.o"
	RUSTC_BOOTSTRAP=1 RUST_TARGET=$target cargo_for_target --quiet --profile small --target "$target" --target-dir "$1" -p aqmtc \
		-Zbuild-std=std,panic_abort -Zbuild-std-features=optimize_for_size \
		--config "target.$target.rustflags=['-Ctarget-feature=+crt-static', '-Crelocation-model=static', '-Clink-self-contained=yes',
			'-Lnative=$musl', '-Lnative=$gcc', '-Lnative=$1/$target', '-Clink-arg=-lgcc']"
}

# build_tools ARGUMENT...: what scripts/install takes. aqmtc writes its own man pages, so a cross
# build also needs one that runs here.
build_tools() {
	cargo_build "$@"
	[ -z "$CROSS" ] || CROSS='' cargo_build "$@"
}

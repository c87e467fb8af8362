# SPDX-License-Identifier: GPL-2.0 OR MIT
# shellcheck shell=bash
# What "aqmtc doctor" advises, on this guest and on machines that are made up of files.

LOADABLE=(CONFIG_X86_64=y CONFIG_MODULES=y CONFIG_NET_SCHED=y)

# machine RELEASE ID CODENAME CONFIG_LINE...: it runs that kernel, from a package, and has no tools.
machine() {
	local folder
	for folder in /proc /lib/modules /etc /var; do mount -t tmpfs tmpfs "$folder"; done
	mkdir -p /proc/sys/kernel /var/lib/dpkg/info "/lib/modules/$1/build" /tmp/bin
	echo "$1" >/proc/sys/kernel/osrelease
	touch /proc/modules "/var/lib/dpkg/info/linux-image-$1.list"
	printf 'ID=%s\nID_LIKE=debian\nVERSION_CODENAME=%s\n' "$2" "$3" >/etc/os-release
	printf '%s\n' "${@:4}" | gzip >/proc/config.gz
	PATH=/tmp/bin:$PATH
}

# tool NAME VERSION_TEXT
tool() {
	# shellcheck disable=SC2016 # the tool's shell expands $1
	printf '#!/bin/sh\nif [ "$1" = --print ]; then echo /tmp/sysroot; else echo "%s"; fi\n' "$2" >"/tmp/bin/$1"
	chmod +x "/tmp/bin/$1"
}

# equip RELEASE RUSTC_VERSION_TEXT: the headers and every tool, but not Rust's source.
equip() {
	local name
	touch "/lib/modules/$1/build/Makefile"
	for name in make gcc cargo bindgen; do tool "$name" "$name 1.0"; done
	tool rustc "$2"
}

add_rust_source() { install -D /dev/null /tmp/sysroot/lib/rustlib/src/rust/library/core/src/lib.rs; }

# finds JQ_CONDITION [RELEASE]: the doctor fails. The condition sees each check's detail by its name,
# and in "missing" the names of those that failed.
finds() {
	local status=0
	aqmtc -j doctor "${@:2}" >/tmp/findings 2>/dev/null || status=$?
	[ "$status" = 1 ] || fail "the doctor exited with $status"
	jq 'INDEX(.check) + {missing: {detail: map(select(.ok | not).check)}} | map_values(.detail)' /tmp/findings |
		expect "$1"
}

test_this_guest_lacks_nothing() {
	aqmtc -j doctor | expect 'all(.ok) and map(.check) == ["kernel", "CONFIG_RUST", "signature", "modules"]'
	refuses 1 "is not a kernel's release" aqmtc doctor ../6.12
}

test_a_kernel_that_can_never_load_them_gets_no_advice_to_install() {
	local only='keys == ["kernel", "missing", "route"] and (.route | startswith("boot another kernel"))'
	machine 6.18.4 debian trixie CONFIG_X86_64=y CONFIG_NET_SCHED=y
	finds "$only and (.kernel | contains(\"CONFIG_MODULES\"))"
	printf '%s\n' CONFIG_ARM=y CONFIG_CPU_32v6=y CONFIG_CPU_32v7=y CONFIG_MODULES=y | gzip >/proc/config.gz
	finds "$only and (.kernel | contains(\"neither for x86-64\"))"
	printf '%s\n' CONFIG_ARM=y CONFIG_CPU_32v7=y CONFIG_MODULES=y | gzip >/proc/config.gz
	finds "$only and (.kernel | contains(\"CONFIG_NET_SCHED\"))"
	printf '%s\n' CONFIG_ARM64=y CONFIG_MODULES=y | gzip >/proc/config.gz
	finds "$only and (.kernel | contains(\"CONFIG_NET_SCHED\"))"
	rm /proc/config.gz /proc/modules
	finds "$only and (.kernel | contains(\"CONFIG_MODULES\"))"
	finds "$only and (.kernel | contains(\"older than 6.1\"))" 5.15.0
	# What /proc says is true of the running kernel only.
	finds '.kernel == "6.12.9" and (.route | contains("make KDIR=/lib/modules/6.12.9/build"))' 6.12.9
}

test_debian_gets_one_line_with_just_what_is_missing() {
	machine 6.12.9-amd64 debian trixie "${LOADABLE[@]}"
	finds '.route | endswith(": sudo apt install linux-headers-6.12.9-amd64 make gcc rustc rust-src cargo bindgen && make && sudo make install")'
	equip 6.12.9-amd64 'rustc 1.85.1'
	finds '.missing == ["modules", "rust-src", "route"] and (.route | contains("apt install rust-src && make"))'
	install -D /dev/null /tmp/sysroot/lib/rustlib/multirust-config.toml
	finds '.route | contains(": rustup component add rust-src && make")'
	add_rust_source
	mkdir -p /var/lib/dkms/rust-aqm/0.1.0
	finds '.route == "run: sudo dkms autoinstall -k 6.12.9-amd64"'
}

test_an_old_rust_or_a_foreign_kernel_changes_the_route() {
	machine 6.1.0-9-amd64 debian bookworm "${LOADABLE[@]}"
	equip 6.1.0-9-amd64 'rustc 1.63.0'
	add_rust_source
	finds '.route | contains("apt install rustc-web rust-web-src && make")'
	tool rustc-new 'rustc 1.90.0'
	RUSTC=rustc-new finds '.missing == ["modules", "route"]'
	rm /lib/modules/*/build/Makefile /var/lib/dpkg/info/*
	RUSTC=rustc-new finds '.route | startswith("get the headers") and (contains("apt") | not)'
}

test_the_kernel_crate_is_needed_only_where_nothing_else_works() {
	local rust=("${LOADABLE[@]}" CONFIG_RUST=y 'CONFIG_RUSTC_VERSION_TEXT="rustc 1.88.0"')
	machine 6.17.0-5 ubuntu questing "${rust[@]}"
	equip 6.17.0-5 'rustc 1.90.0'
	add_rust_source
	finds '.missing == ["modules", "route"] and (.metadata | test("exactly .rustc 1.88.0.*self-contained"))'
	tool rustc 'rustc 1.88.0'
	finds '.missing == ["modules", "route"] and (.metadata | contains("linux-lib-rust-6.17.0-5"))'
	printf '%s\n' "${rust[@]}" CONFIG_CFI=y | gzip >/proc/config.gz
	finds '.missing == ["modules", "metadata"] and (.metadata | test("CONFIG_CFI .*linux-lib-rust"))'
	install -D /dev/null /lib/modules/6.17.0-5/build/rust/libkernel.rmeta
	finds '.missing == ["modules", "route"] and .metadata == "shipped with the headers"'
}

test_locks_on_loading_are_named() {
	machine 6.12.9 debian trixie "${LOADABLE[@]}" CONFIG_MODULE_SIG_FORCE=y
	echo 1 >/proc/sys/kernel/modules_disabled
	refuses 1 'MISSING loading*modules_disabled*MISSING signature*Secure Boot*TO DO   route' aqmtc doctor
}

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# The half of scripts/vm that runs in the toolchain root.
# Usage: boot.sh ACTION ENGINE KERNEL RUN_DIRECTORY IMAGE TIMEOUT

# shellcheck source=scripts/lib/common.sh
. "$(dirname "$0")/common.sh"
# shellcheck source=scripts/lib/kernel.sh
. "$PROJECT/scripts/lib/kernel.sh"
# shellcheck source=scripts/lib/image.sh
. "$PROJECT/scripts/lib/image.sh"

action=$1 engine=$2 kernel=$3 run=$4 image=$5 limit=$6
channels=(stdout stderr out status)
arguments='panic=-1 panic_on_warn=1 oops=panic loglevel=5'
# KASAN and kmemleak take time for every page, and 32 bits address little more.
case $kernel in debug | armhf) memory=1G ;; *) memory=3G ;; esac
qemu=(-nodefaults -display none -no-reboot -nic none -m "$memory")
icount=(-accel tcg -icount 'shift=0,sleep=off' -rtc clock=vm)

# /dev/kvm can exist and still not run this kernel, as in some nested set-ups. A kernel that is
# given no root panics and resets the machine within seconds, if it runs at all.
kvm_works() {
	local memo
	[ -z "$CROSS" ] && [ -r /dev/kvm ] && [ -w /dev/kvm ] || return 1
	memo=$KDIR.kvm-$(digest </proc/sys/kernel/random/boot_id)
	if [ ! -e "$memo" ]; then
		say "checking whether KVM works"
		timeout 10 qemu-system-x86_64 "${qemu[@]}" -accel kvm -cpu host -smp '2,sockets=2' -kernel "$KERNEL_IMAGE" -serial stdio \
			-append 'console=ttyS0 panic=-1' </dev/null >"$memo.$$" 2>&1 || true
		mv "$memo.$$" "$memo"
	fi
	grep -q 'Unable to mount root' "$memo"
}

# The 64-bit CPU checks pointer authentication, with a hash that is quick to emulate. The 32-bit kernel
# reaches no device above 4 GiB.
arm_machine() {
	case $ARCHITECTURE in
	arm64) command=(qemu-system-aarch64 -M virt -cpu 'max,pauth-impdef=on,sve=off,sme=off') ;;
	armhf) command=(qemu-system-arm -M 'virt,highmem=off' -cpu cortex-a15) ;;
	esac
	arguments+=' console=ttyAMA0 mitigations=off nokaslr init_on_alloc=0 nowatchdog cryptomgr.notests'
	if [ "$engine" = icount ]; then command+=("${icount[@]}"); else command+=(-accel 'tcg,thread=multi' -smp 2); fi
}

amd64_machine() {
	command=(qemu-system-x86_64)
	arguments+=' console=ttyS0 mitigations=off nokaslr reboot=t'
	if [ "$engine" = qemu ] && kvm_works; then
		command+=(-accel kvm -cpu host -smp '2,sockets=2')
	else
		arguments+=' tsc=reliable no_timer_check init_on_alloc=0 nowatchdog cryptomgr.notests'
		# Without RDRAND the random pool stays unseeded, and each get_random_u32() then costs 12,000
		# instructions, which sfb and cake would pay for every packet.
		command+=(-cpu 'qemu64,rdrand=on')
		if [ "$engine" = icount ]; then
			command+=("${icount[@]}")
			# Its thread would add to the count now and then.
			arguments+=' damon_stat.enabled=0'
		else
			# The guest's TSC is the host's. Calibrating it fails on a busy host, and the fine timers with it.
			arguments+=" tsc_early_khz=$(awk '/^cpu MHz/ { printf "%d", $4 * 1000; exit }' /proc/cpuinfo)"
			command+=(-accel 'tcg,thread=multi' -smp '2,sockets=2')
		fi
	fi
}

qemu_command() {
	local channel
	if [ "$ARCHITECTURE" = amd64 ]; then amd64_machine; else arm_machine; fi
	command+=("${qemu[@]}" -kernel "$KERNEL_IMAGE" -initrd "$run/initrd" -append "$arguments")
	# shellcheck disable=SC2206 # the arguments are separate words here
	command+=(${RUST_AQM_QEMU:-})
	if [ ! -e "$run/job/script" ]; then
		command+=(-chardev 'stdio,id=console,signal=off' -serial chardev:console)
		return
	fi
	command+=(-serial "file:$run/console" -device 'virtio-serial-pci,ioeventfd=off')
	for channel in "${channels[@]}"; do
		command+=(-chardev "file,id=$channel,append=on,path=${run//,/,,}/host/$channel")
		command+=(-device "virtserialport,chardev=$channel,name=$channel")
	done
}

# The CPUs that this process may use, one a line.
allowed_cpus() {
	local range
	for range in $(sed -n 's/^Cpus_allowed_list://p' /proc/self/status | tr , ' '); do
		seq "${range%-*}" "${range#*-}"
	done
}

# Sets cpu to one that the fewest other guests have claimed. The claim lasts as long as this script.
claim_cpu() {
	local round
	for ((round = 0; ; round++)); do
		for cpu in $(allowed_cpus); do
			exec 8>"$CACHE/cpu-$cpu.$round.lock"
			flock -n 8 && return
		done
	done
}

# The kernel and its processes take turns at every system call, which is four times quicker on one CPU.
uml_command() {
	local cpu
	claim_cpu
	# shellcheck disable=SC2206 # the arguments are separate words here
	command=(taskset -c "$cpu" "$KERNEL_IMAGE" mem=3G "initrd=$run/initrd" "hostfs=$run/host" "uml_dir=$run" seccomp=on
		con=null $arguments)
	[ "$engine" = native ] || command+=(time-travel=inf-cpu)
	if [ -e "$run/job/script" ]; then command+=(stderr=1 console=stderr); else command+=('con0=fd:0,fd:1'); fi
}

"need_${kernel}_kernel"
if [ "$action" = has-kvm ]; then
	kvm_works
	exit
fi
if [ -d "$run/modules" ]; then given=$run/modules; else given=''; fi
[ -e "$image" ] || make_image "$image" "$given"
[ "$action" = build-only ] && exit
mkdir "$run/host" "$run/extra"
cp -r "$run/job" "$run/extra"
{ cat "$image" && pack "$run/extra"; } >"$run/initrd"
case $engine in uml | native) uml_command ;; *) qemu_command ;; esac
[ -e "$run/job/script" ] || exec "${command[@]}"

(cd "$run/host" && touch "${channels[@]}")
timeout -k 5 "$limit" "${command[@]}" </dev/null >>"$run/console" 2>&1 &
guest=$!
trap 'kill "$guest" 2>/dev/null || true' EXIT
tail -s 0.1 -c +1 -f --pid="$guest" "$run/host/stdout" &
tail -s 0.1 -c +1 -f --pid="$guest" "$run/host/stderr" >&2 &
ended=0
wait "$guest" || ended=$?
wait

faults='WARNING:|BUG:|Oops|Kernel panic|rcu.*detected stall|blocked for more than|unreferenced object'
if grep -qE "$faults" "$run/console"; then
	grep -E -m1 -B5 -A70 "$faults" "$run/console" >&2
	die "the guest's kernel reported a fault"
elif [ ! -s "$run/host/status" ]; then
	tail -n 30 "$run/console" >&2
	[ "$ended" = 124 ] && die "the guest did not finish within $limit s; --timeout allows more"
	die "the guest stopped before its script ended"
fi
exit "$(cat "$run/host/status")"

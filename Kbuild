# SPDX-License-Identifier: GPL-2.0

# Each module links its own copy of the shared crates, so that it needs no other module.
aqm-kinds := $(patsubst $(src)/kmod/sch_%.rs,%,$(wildcard $(src)/kmod/sch_*.rs))
aqm-crates := aqm_fixed aqm_proto aqm qdisc
aqm-c-objects := qdisc_shim.o qdisc_nat.o

obj-m := $(aqm-kinds:%=sch_%.o)

targets += qdisc_bindings.rs
clean-files += qdisc_bindings.rs

ifneq ($(if $(CONFIG_RUST),$(SELF_CONTAINED),1),)
include $(src)/kmod/standin/rules.mk
else
include $(src)/kmod/rules.mk
endif

# The shim stands in for inline functions, which have no tracing hook either.
CFLAGS_REMOVE_qdisc_shim.o := $(CC_FLAGS_FTRACE)

# Distributions port these back, so the kernel's version does not tell whether it has them.
aqm-has = $(if $(shell grep -sw $(1) $(srctree)/include/net/$(2)),-DAQM_HAS_$(1))
CFLAGS_qdisc_shim.o := $(call aqm-has,pkt_segs,sch_generic.h) \
	$(call aqm-has,SKB_DROP_REASON_QDISC_CONGESTED,dropreason-core.h)

$(addprefix $(obj)/,$(aqm-c-objects)): $(obj)/qdisc_%.o: $(src)/kmod/qdisc/%.c FORCE
	$(call if_changed_rule,cc_o_c)

aqm-functions := aqm_.* (un)?register_qdisc qdisc_watchdog_(init|cancel|schedule_range_ns) \
	qdisc_tree_reduce_backlog qdisc_put mq_change_real_num_tx skb_copy_bits nla_put ktime_get get_random_bytes
aqm-opaque := Qdisc sk_buff module netlink_ext_ack gnet_dump netdev_queue tcf_block tcf_proto qdisc_watchdog
# We never use this one, but the bindgen of Debian 12 writes it in a way that does not compile.
aqm-opaque += xregs_state

# libclang does not know all of gcc's flags, so it gets only those that bear on layout. It may also be
# older than the kernel's clang, whose -fms-anonymous-structs is a part of -fms-extensions. Of several
# targets the last counts, and clang names its own only in the flags.
aqm-clang-flags = --target=$(shell $(CC) -dumpmachine) \
	$(filter --target=% -I% -D% -std=% -nostdinc -fms-extensions -funsigned-char -fshort-wchar,\
		$(c_flags:-fms-anonymous-structs=-fms-extensions)) \
	-include $(srctree)/include/linux/compiler-version.h -include $(srctree)/include/linux/kconfig.h \
	-include $(srctree)/include/linux/compiler_types.h -D__BINDGEN__ -fno-builtin -w -Wp,-MMD,$(depfile)

# The second set says the same to the bindgen of Debian 12.
aqm-bindgen-dialect = $(if $(shell $(BINDGEN) --help | grep -e --formatter),--formatter none --rust-target 1.68,\
	--no-rustfmt-bindings --size_t-is-usize --ctypes-prefix ::core::ffi)

quiet_cmd_aqm_bindgen = BINDGEN $@
      cmd_aqm_bindgen = $(BINDGEN) $< -o $@ $(aqm-bindgen-dialect) --use-core --with-derive-default \
	--no-layout-tests --no-doc-comments --no-debug '.*' --no-prepend-enum-name \
	--allowlist-type 'aqm_(constants|note|reason)' --allowlist-var jiffies $(aqm-functions:%=--allowlist-function '%') \
	$(aqm-opaque:%=--opaque-type %) -- $(aqm-clang-flags)

$(obj)/qdisc_bindings.rs: $(src)/kmod/qdisc/shim.h FORCE
	$(call if_changed_dep,aqm_bindgen)

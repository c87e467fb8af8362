# SPDX-License-Identifier: GPL-2.0
# The build on Rust for Linux's `kernel` crate, with the kernel's own compiler and flags.

$(foreach kind,$(aqm-kinds),$(eval sch_$(kind)-y := main_$(kind).o $(aqm-crates:%=%.o) $(aqm-c-objects)))
clean-files += $(aqm-crates:%=lib%.rmeta)

# Without these, User-Mode Linux refuses the module: "Unknown rela relocation: 9".
rustflags-$(CONFIG_UML) += -Zplt=yes -Crelocation-model=static -Ccode-model=large
rustflags-y += -L $(obj) $(AQM_RUSTFLAGS)

aqm-externs = $(foreach crate,$(1),--extern $(crate)=$(obj)/lib$(crate).rmeta)

# Kbuild's own rule would make every crate depend on `kernel`, and look for it beside its object.
quiet_cmd_aqm_crate = $(RUSTC_OR_CLIPPY_QUIET) $(quiet_modtag) $@
      cmd_aqm_crate = AQM_BINDINGS=$(abspath $(obj)/qdisc_bindings.rs) \
	$(RUSTC_OR_CLIPPY) $(rust_flags) --crate-type rlib --crate-name $(basename $(@F)) \
	-L $(objtree)/rust --sysroot=/dev/null --out-dir $(@D) --emit=dep-info=$(depfile) \
	--emit=metadata=$(obj)/lib$(basename $(@F)).rmeta --emit=obj=$@ $< $(cmd_objtool)

RUSTFLAGS_aqm.o := $(call aqm-externs,aqm_fixed aqm_proto)
RUSTFLAGS_qdisc.o := $(call aqm-externs,aqm aqm_proto) --extern kernel
$(foreach kind,$(aqm-kinds),$(eval RUSTFLAGS_main_$(kind).o := $(call aqm-externs,aqm qdisc)))

$(obj)/aqm_fixed.o: $(src)/kmod/fixed/src/lib.rs FORCE
	+$(call if_changed_dep,aqm_crate)
$(obj)/aqm_proto.o: $(src)/netlink-proto/src/lib.rs FORCE
	+$(call if_changed_dep,aqm_crate)
$(obj)/aqm.o: $(src)/kmod/aqm/src/lib.rs $(obj)/aqm_fixed.o $(obj)/aqm_proto.o FORCE
	+$(call if_changed_dep,aqm_crate)
$(obj)/qdisc.o: $(src)/kmod/qdisc/lib.rs $(obj)/aqm.o $(obj)/qdisc_bindings.rs FORCE
	+$(call if_changed_dep,aqm_crate)
$(obj)/main_%.o: $(src)/kmod/sch_%.rs $(obj)/qdisc.o FORCE
	+$(call if_changed_dep,rustc_o_rs)

# SPDX-License-Identifier: GPL-2.0
# The self-contained build. It needs nothing of Rust from the kernel: `core` is built from rustc's
# own source, and each module's Rust becomes one object, with only what it uses of `core`.

include $(src)/kmod/standin/flags.mk

standin-objects := standin_glue.o $(if $(CONFIG_ARM),standin_arm.o)
$(foreach kind,$(aqm-kinds),$(eval sch_$(kind)-y := whole_$(kind).o $(aqm-c-objects) $(standin-objects)))

standin-out := $(obj)/standin
standin-rlibs = $(patsubst %,$(standin-out)/lib%.rlib,$(1))
standin-crates := core compiler_builtins kernel $(aqm-crates)
standin-core := $(or $(RUST_LIB_SRC),$(shell $(RUSTC) --print sysroot)/lib/rustlib/src/rust/library)/core
standin-rustc := RUSTC_BOOTSTRAP=1 AQM_BINDINGS=$(abspath $(obj)/qdisc_bindings.rs) $(RUSTC) -Zunstable-options

targets += standin/target.json $(standin-crates:%=standin/lib%.rlib)
clean-files += standin

# rustc takes these features and this sanitizer without complaint only from a target's description.
# Its version is part of the command, so that another compiler rebuilds everything.
quiet_cmd_standin_target = TARGET  $@
      cmd_standin_target = : '$(shell $(RUSTC) -V)'; mkdir -p $(@D); \
	$(standin-rustc) --print target-spec-json --target $(standin-target) | sed -E \
	-e 's/("features": "[^"]*)/\1$(subst $(space),,$(standin-features:%=,+%))/' \
	$(if $(CONFIG_SHADOW_CALL_STACK),-e 's/"supported-sanitizers": ./&"shadow-call-stack"$(comma)/') >$@

$(standin-out)/target.json: FORCE
	$(call if_changed,standin_target)

# $(call standin-compile,NAME,FLAGS). The fixdep of Linux 6.1 cannot read rustc's comments.
standin-compile = $(standin-rustc) --target $(standin-out)/target.json --sysroot /dev/null -L $(standin-out) \
	$(standin-flags) --crate-name $(1) $(2) --emit dep-info=$(depfile) --out-dir $(@D) $< \
	$(foreach rlib,$(filter %.rlib,$^),--extern $(patsubst lib%.rlib,%,$(notdir $(rlib)))=$(rlib)); \
	sed -i '/^$(pound)/d' $(depfile)

standin-dialect = --edition 2021 $(AQM_RUSTFLAGS)
$(call standin-rlibs,core): private standin-dialect = --cap-lints allow --cfg no_fp_fmt_parse \
	--edition $(shell sed -n 's/^edition = "\(.*\)"/\1/p' $(standin-core)/Cargo.toml)

# The libraries stay bitcode until a module is made.
quiet_cmd_standin_rlib = RUSTC   $@
      cmd_standin_rlib = $(call standin-compile,$(patsubst lib%.rlib,%,$(@F)),\
	$(standin-dialect) --crate-type rlib -Clinker-plugin-lto --emit link=$@)

# Newer compilers join the crates only when they link, so the object is taken out of an archive.
standin-archive = $(standin-out)/$(@F:.o=.a)
quiet_cmd_standin_whole = RUSTC $(quiet_modtag) $@
      cmd_standin_whole = $(call standin-compile,sch_$*,\
	$(standin-dialect) -Zcrate-attr=no_std --crate-type staticlib -Clto=fat --emit link=$(standin-archive)); \
	$(AR) p $(standin-archive) "$$($(AR) t $(standin-archive) | grep -v compiler_builtins)" >$@ $(cmd_objtool)

# $(call standin-crate,NAME,SOURCE,DEPENDENCIES)
define standin-crate
$(call standin-rlibs,$(1)): $(2) $(call standin-rlibs,$(3)) $(standin-out)/target.json FORCE
	+$$(call if_changed_dep,standin_rlib)
endef

$(eval $(call standin-crate,core,$(standin-core)/src/lib.rs))
$(eval $(call standin-crate,compiler_builtins,$(src)/kmod/standin/builtins.rs,core))
$(eval $(call standin-crate,kernel,$(src)/kmod/standin/lib.rs,compiler_builtins))
$(eval $(call standin-crate,aqm_fixed,$(src)/kmod/fixed/src/lib.rs,compiler_builtins))
$(eval $(call standin-crate,aqm_proto,$(src)/netlink-proto/src/lib.rs,compiler_builtins))
$(eval $(call standin-crate,aqm,$(src)/kmod/aqm/src/lib.rs,aqm_fixed aqm_proto))
$(eval $(call standin-crate,qdisc,$(src)/kmod/qdisc/lib.rs,aqm aqm_proto kernel))
$(call standin-rlibs,qdisc): $(obj)/qdisc_bindings.rs

$(obj)/whole_%.o: $(src)/kmod/sch_%.rs $(call standin-rlibs,aqm qdisc kernel) FORCE
	+$(call if_changed_dep,standin_whole)
$(obj)/standin_glue.o: $(src)/kmod/standin/glue.c FORCE
	$(call if_changed_rule,cc_o_c)
$(obj)/standin_arm.o: $(src)/kmod/standin/arm.S FORCE
	$(call if_changed_rule,as_o_S)

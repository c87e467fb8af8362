# SPDX-License-Identifier: GPL-2.0
# How rustc must generate code for this kernel. It sets standin-target, standin-features (LLVM's,
# added to that target's) and standin-flags, or stops.

# These need every function or struct to be made by the kernel's own compiler, or are not ported.
standin-unmatched := CFI CFI_CLANG KMSAN RANDSTRUCT CPU_BIG_ENDIAN UML
$(foreach name,$(standin-unmatched),$(if $(CONFIG_$(name)),\
	$(error self-contained modules cannot match a kernel with CONFIG_$(name))))

# Linux 6.9 renamed the options against speculation.
standin-mitigates = $(CONFIG_MITIGATION_$(1))$(CONFIG_$(1))

standin-features :=
standin-flags := -Cpanic=abort -Crelocation-model=static -Zfunction-sections=n -Zplt=yes \
	-Csymbol-mangling-version=v0 -Ccodegen-units=1 -Copt-level=$(if $(CONFIG_CC_OPTIMIZE_FOR_SIZE),s,2)
# On, as under Rust for Linux, unless the kernel has that and turns them off.
standin-flags += -Coverflow-checks=$(if $(CONFIG_RUST),$(if $(CONFIG_RUST_OVERFLOW_CHECKS),y,n),y)
standin-flags += $(if $(CONFIG_FRAME_POINTER),-Cforce-frame-pointers=y)
standin-flags += $(if $(CONFIG_UNWIND_TABLES)$(CONFIG_ARM_UNWIND),-Cforce-unwind-tables=y -Zuse-sync-unwind=n,-Cforce-unwind-tables=n)

ifdef CONFIG_X86_64

standin-target := x86_64-unknown-none
standin-flags += -Ccode-model=kernel -Cno-redzone=y
ifneq ($(call standin-mitigates,RETPOLINE),)
standin-features += retpoline-external-thunk retpoline-indirect-branches retpoline-indirect-calls
endif
ifneq ($(call standin-mitigates,RETHUNK),)
standin-flags += -Zfunction-return=thunk-extern
endif
ifneq ($(call standin-mitigates,SLS),)
standin-features += harden-sls-ijmp harden-sls-ret
endif
ifdef CONFIG_X86_KERNEL_IBT
standin-flags += -Zcf-protection=branch
standin-flags += $(if $(shell $(RUSTC) -C help | grep -e jump-tables=),-Cjump-tables=n,-Zno-jump-tables)
endif
ifdef CONFIG_CALL_PADDING
standin-flags += -Zpatchable-function-entry=$(CONFIG_FUNCTION_PADDING_BYTES),$(CONFIG_FUNCTION_PADDING_BYTES)
endif

else ifdef CONFIG_ARM64

standin-target := aarch64-unknown-none-softfloat
ifdef CONFIG_ARM64_BTI_KERNEL
standin-flags += -Zbranch-protection=pac-ret,bti
else ifdef CONFIG_ARM64_PTR_AUTH_KERNEL
standin-flags += -Zbranch-protection=pac-ret
endif
ifdef CONFIG_SHADOW_CALL_STACK
# A dynamic one is patched in at load time, in place of pointer authentication.
standin-flags += -Zfixed-x18 $(if $(CONFIG_DYNAMIC_SCS),,-Zsanitizer=shadow-call-stack)
endif

else ifdef CONFIG_ARM

# Older CPUs have no atomic operations on 64 bits.
ifneq ($(CONFIG_CPU_32v7)$(CONFIG_AEABI)$(if $(CONFIG_CPU_32v6),v6),yy)
$(error self-contained modules need a 32-bit ARM kernel that is for ARMv7 alone, with CONFIG_AEABI)
endif
# With this target LLVM calls memcpy and its kin by the names that the kernel has.
standin-target := armv7-unknown-linux-gnueabi
standin-features += $(if $(CONFIG_THUMB2_KERNEL),thumb-mode)

else
$(error self-contained modules need an x86-64, arm64 or ARMv7 kernel, and this one is $(SRCARCH) without CONFIG_X86_64, CONFIG_ARM64 or CONFIG_ARM)
endif

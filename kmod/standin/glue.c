// SPDX-License-Identifier: GPL-2.0
/* The kernel's macros, as functions for the stand-in. */

#include <linux/log2.h>
#include <linux/math64.h>
#include <linux/module.h>
#include <linux/slab.h>

static_assert(ENOMEM == 12 && EINVAL == 22, "error.rs has other numbers");

MODULE_INFO(rust, "self-contained");

/* In Rust */
int standin_load(struct module *module);
void standin_unload(void);

/* For Rust */
void *standin_allocate(size_t size, size_t align, bool account, bool quiet);
void standin_free(void *memory);
void standin_report_panic(const char *file, u32 length, u32 line);

void *standin_allocate(size_t size, size_t align, bool account, bool quiet)
{
	/* Older kernels promise more than the least alignment only for a power of two. */
	if (align > ARCH_KMALLOC_MINALIGN && size < PAGE_SIZE)
		size = roundup_pow_of_two(size);
	return kvmalloc(size, (account ? GFP_KERNEL_ACCOUNT : GFP_KERNEL) | (quiet ? __GFP_NOWARN : 0));
}

void standin_free(void *memory)
{
	kvfree(memory);
}

void standin_report_panic(const char *file, u32 length, u32 line)
{
	pr_emerg("%s: panicked at %.*s:%u\n", THIS_MODULE->name, (int)length, file, line);
}

#ifdef CONFIG_ARM
/* For arm.S */
s64 standin_divide_signed(s64 dividend, s64 divisor, s64 *remainder);

s64 standin_divide_signed(s64 dividend, s64 divisor, s64 *remainder)
{
	s64 quotient = div64_s64(dividend, divisor);

	*remainder = dividend - quotient * divisor;
	return quotient;
}
#endif

static int __init load(void)
{
	return standin_load(THIS_MODULE);
}
module_init(load);

static void __exit unload(void)
{
	standin_unload();
}
module_exit(unload);

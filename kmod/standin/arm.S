/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The division of 64 bits as rustc calls it on 32-bit ARM, which the kernel lacks. The operands are in
 * r0 to r3, and so are the quotient and the remainder, which is more than C can return.
 */

#include <linux/linkage.h>
#include <asm/assembler.h>
#include <asm/unwind.h>

/* The function takes a pointer to the remainder after the operands, and so on the stack. */
.macro	divide, name, function
ENTRY(\name)
UNWIND(	.fnstart		)
UNWIND(	.save	{r4, lr}	)
	push	{r4, lr}
UNWIND(	.pad	#16		)
	sub	sp, sp, #16
	add	r4, sp, #8
	str	r4, [sp]
	bl	\function
	ldrd	r2, r3, [sp, #8]
	add	sp, sp, #16
	pop	{r4, pc}
UNWIND(	.fnend			)
ENDPROC(\name)
.endm

	.text
	divide	__aeabi_uldivmod, div64_u64_rem
	divide	__aeabi_ldivmod, standin_divide_signed

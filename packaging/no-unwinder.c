// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Stands in for the unwinder in the static aqmtc, since gcc's needs glibc. A panic aborts, so only
 * a backtrace calls it, and finds the stack at its end.
 */
#define END_OF_STACK(name) int name(void) { return 5; }

END_OF_STACK(_Unwind_Backtrace)
END_OF_STACK(_Unwind_FindEnclosingFunction)
END_OF_STACK(_Unwind_GetCFA)
END_OF_STACK(_Unwind_GetIP)
END_OF_STACK(_Unwind_VRS_Get)
END_OF_STACK(__aeabi_unwind_cpp_pr0)
END_OF_STACK(__aeabi_unwind_cpp_pr1)

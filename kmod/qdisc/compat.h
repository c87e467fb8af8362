/* SPDX-License-Identifier: GPL-2.0 */
/* What older kernels lack or keep elsewhere, back to Linux 6.1. */
#ifndef AQM_COMPAT_H
#define AQM_COMPAT_H

/* Before 6.4, linux/netdevice.h declared skb_gso_segment(). */
#if __has_include(<net/gso.h>)
#include <net/gso.h>
#endif

/* It has had this name since 6.12. */
#if __has_include(<linux/unaligned.h>)
#include <linux/unaligned.h>
#else
#include <asm/unaligned.h>
#endif

#ifndef NETIF_F_GSO_ACCECN
#define SKB_GSO_TCP_ACCECN 0
#endif

#endif

// SPDX-License-Identifier: GPL-2.0
/* Asks conntrack who is behind NAT, without making the module depend on it. */

#include <linux/module.h>
#include <linux/netfilter.h>
#include <net/ipv6.h>

#include "shim.h"

#if IS_ENABLED(CONFIG_NF_CONNTRACK)

#include <net/netfilter/nf_conntrack_core.h>
#include <net/netfilter/nf_conntrack_zones.h>

/* Its hook for other modules knows only IPv4, and only packets that have yet to pass NAT. */
static struct {
	typeof(nf_ct_get_tuplepr) *parse;
	typeof(nf_ct_invert_tuple) *invert;
	typeof(nf_conntrack_find_get) *find;
	bool held;
} conntrack;
static DEFINE_SPINLOCK(conntrack_lock);

/* The first packet that needs conntrack takes hold of it, because it may be loaded after us. */
static bool hold_conntrack(void)
{
	/* Pairs with the store below, which follows those of the functions. */
	if (smp_load_acquire(&conntrack.held))
		return true;
	if (!rcu_access_pointer(nf_ct_hook))
		return false;
	spin_lock_bh(&conntrack_lock);
	if (!conntrack.held) {
		conntrack.parse = conntrack.parse ?: symbol_get(nf_ct_get_tuplepr);
		conntrack.invert = conntrack.invert ?: symbol_get(nf_ct_invert_tuple);
		conntrack.find = conntrack.find ?: symbol_get(nf_conntrack_find_get);
		smp_store_release(&conntrack.held, conntrack.parse && conntrack.invert && conntrack.find);
	}
	spin_unlock_bh(&conntrack_lock);
	return smp_load_acquire(&conntrack.held);
}

/* No qdisc of this module may be left. */
void aqm_release_conntrack(void)
{
	if (conntrack.parse)
		symbol_put(nf_ct_get_tuplepr);
	if (conntrack.invert)
		symbol_put(nf_ct_invert_tuple);
	if (conntrack.find)
		symbol_put(nf_conntrack_find_get);
	memset(&conntrack, 0, sizeof(conntrack));
}

/* Writes the source that packets in this direction have before NAT. */
static void original_source(const struct nf_conn *ct, enum ip_conntrack_dir direction, u8 address[16])
{
	const union nf_inet_addr *source = &ct->tuplehash[direction].tuple.src.u3;
	struct in6_addr whole = source->in6;

	if (nf_ct_l3num(ct) == NFPROTO_IPV4)
		ipv6_addr_set_v4mapped(source->ip, &whole);
	memcpy(address, &whole, sizeof(whole));
}

/*
 * Puts the inner side's address in place of NAT's, for the IP packet that starts at offset. If that is
 * in a tunnel, the connection that the skb carries is the tunnel's.
 */
bool aqm_skb_behind_nat(const struct sk_buff *skb, u32 offset, bool tunnelled, struct aqm_addresses *addresses)
{
	struct nf_conntrack_tuple tuple, inverse;
	struct nf_conntrack_tuple_hash *found;
	struct net *net = dev_net(skb->dev);
	enum ip_conntrack_info info;
	struct nf_conn *ct;
	u8 first, family;
	u8 *hidden;

	if (skb_copy_bits(skb, offset, &first, sizeof(first)))
		return false;
	family = first >> 4 == 4 ? NFPROTO_IPV4 : NFPROTO_IPV6;
	ct = nf_ct_get(skb, &info);
	if (ct && !tunnelled && nf_ct_l3num(ct) == family) {
		original_source(ct, CTINFO2DIR(info), addresses->source);
		return true;
	}
	if (!hold_conntrack() || !conntrack.parse(skb, offset, family, net, &tuple))
		return false;

	/* If it has yet to pass NAT, its destination is where its answers will come from. */
	hidden = addresses->destination;
	found = conntrack.find(net, &nf_ct_zone_dflt, &tuple);
	if (!found && conntrack.invert(&inverse, &tuple)) {
		/* It has passed, and PPPoE or a tunnel has taken its connection from it. */
		hidden = addresses->source;
		found = conntrack.find(net, &nf_ct_zone_dflt, &inverse);
	}
	if (!found)
		return false;
	ct = nf_ct_tuplehash_to_ctrack(found);
	original_source(ct, !NF_CT_DIRECTION(found), hidden);
	nf_conntrack_put(&ct->ct_general);
	return true;
}

#else

void aqm_release_conntrack(void)
{
}

bool aqm_skb_behind_nat(const struct sk_buff *skb, u32 offset, bool tunnelled, struct aqm_addresses *addresses)
{
	return false;
}

#endif

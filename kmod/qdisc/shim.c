// SPDX-License-Identifier: GPL-2.0

#include <linux/if_arp.h>
#include <linux/if_pppox.h>
#include <linux/siphash.h>
#include <linux/tcp.h>
#include <net/dsfield.h>
#include <net/ip.h>
#include <net/tcp.h>

#include "compat.h"
#include "shim.h"

static const struct aqm_note *note_of(const struct sk_buff *skb)
{
	BUILD_BUG_ON(sizeof_field(struct qdisc_skb_cb, pkt_len) != sizeof(u32));
	BUILD_BUG_ON(8 + sizeof(struct aqm_note) > QDISC_CB_PRIV_LEN);
	return (const void *)skb + AQM_NOTE_OFFSET;
}

/* The bytes that each segment of a GSO packet repeats. */
static u32 repeated_bytes(const struct sk_buff *skb)
{
	const struct tcphdr *tcp;
	struct tcphdr copy;
	int start;

	if (!skb->encapsulation && !skb_transport_header_was_set(skb))
		return 0;
	start = skb->encapsulation ? skb_inner_transport_offset(skb) : skb_transport_offset(skb);
	if (start < 0)
		return 0;
	if (!(skb_shinfo(skb)->gso_type & (SKB_GSO_TCPV4 | SKB_GSO_TCPV6)))
		return start + sizeof(struct udphdr);
	tcp = skb_header_pointer(skb, start, sizeof(copy), &copy);
	return start + (tcp ? __tcp_hdrlen(tcp) : 0);
}

/* Before Linux 6.19, a packet from tap or virtio comes without its number of segments. */
static noinline u32 count_segments(const struct sk_buff *skb)
{
	u32 payload = skb->len - min(skb->len, repeated_bytes(skb));

	return clamp_t(u32, DIV_ROUND_UP(payload, skb_shinfo(skb)->gso_size), 1, U16_MAX);
}

static __always_inline struct aqm_size size_of(const struct sk_buff *skb)
{
	return (struct aqm_size){
		.bytes = qdisc_pkt_len(skb),
		.segments = skb_is_gso(skb) ? skb_shinfo(skb)->gso_segs ?: count_segments(skb) : 1,
		.memory = skb->truesize,
	};
}

struct aqm_size aqm_skb_size(const struct sk_buff *skb)
{
	return size_of(skb);
}

struct aqm_frames aqm_skb_frames(const struct sk_buff *skb)
{
	return (struct aqm_frames){
		.header = max(skb_network_offset(skb), 0),
		.segment = skb_is_gso(skb) ? repeated_bytes(skb) + skb_shinfo(skb)->gso_size : 0,
	};
}

void aqm_skb_view(const struct sk_buff *skb, struct aqm_view *view)
{
	u32 offset = skb_network_offset(skb), head = skb_headlen(skb);
	__be16 protocol = skb->protocol;

	/* In a tagged frame the network header may point at a tag or past it. The frame is certain. */
	if (unlikely(protocol != htons(ETH_P_IP) && protocol != htons(ETH_P_IPV6)) &&
	    skb->dev->type == ARPHRD_ETHER && head >= ETH_HLEN) {
		protocol = skb_eth_hdr(skb)->h_proto;
		offset = ETH_HLEN;
	}
	if (unlikely(offset > head)) {
		protocol = 0;
		offset = 0;
	}
	view->data = skb->data + offset;
	view->offset = offset;
	view->linear = head - offset;
	view->length = skb->len - offset;
	view->mark = skb->mark;
	view->priority = skb->priority;
	view->ethertype = ntohs(protocol);
}

struct aqm_bytes aqm_skb_network_header(const struct sk_buff *skb)
{
	const u8 *start = skb_network_header(skb), *end = skb_tail_pointer(skb);

	return (struct aqm_bytes){ .data = start, .length = start < end ? end - start : 0 };
}

/* A tap device and a packet socket have sockets too, but pass on what others wrote. */
static const struct sock *author(const struct sk_buff *skb)
{
	const struct sock *sk = skb->sk;

	return sk && (sk->sk_family == AF_INET || sk->sk_family == AF_INET6) ? sk : NULL;
}

struct aqm_socket aqm_skb_socket(const struct sk_buff *skb)
{
	const struct sock *sk = author(skb);
	struct aqm_socket socket = {
		.local = sk && sk_fullsock(sk) && net_eq(sock_net(sk), dev_net(skb->dev)),
	};

	if (socket.local && sk_is_tcp(sk)) {
		/* The socket is not locked. */
		u32 rtt_us = READ_ONCE(tcp_sk(sk)->rtt_min.s[0].v);

		if (rtt_us != ~0U)
			socket.rtt_us = rtt_us;
	}
	return socket;
}

/*
 * What the kernel knows of a packet's flow beyond its headers, or 0. Tunnels leave the socket or the
 * hash of what they wrap. A socket changes its hash after a timeout, so its ports stand in for that.
 */
u32 aqm_skb_identity(const struct sk_buff *skb, bool dissect)
{
	/* The result is hashed again, with a key that is secret. */
	static const siphash_key_t key;
	const struct sock *sk = author(skb);

	if (sk)
		return (__force u32)sk->sk_portpair ^ (__force u32)sk->sk_daddr;
	if (skb->l4_hash)
		return skb->hash;
	return dissect ? skb_get_hash_perturb(skb, &key) : 0;
}

/* Writes the DSCP and the ECN bits of the IP header at offset. */
bool aqm_skb_set_ds_field(struct sk_buff *skb, u32 offset, bool ipv6, u8 value)
{
	u32 end = offset + (ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));
	__wsum before;
	void *header;

	/* A packet with several users, as pktgen sends them, must not be reallocated. */
	if (skb_shared(skb) && (skb_cloned(skb) || end > skb_headlen(skb)))
		return false;
	if (skb_ensure_writable(skb, end))
		return false;
	header = skb->data + offset;
	if (!ipv6) {
		ipv4_change_dsfield(header, 0, value);
		return true;
	}
	/* No checksum in the header makes up for the change, so that of a received packet must. */
	before = *(__wsum *)header;
	ipv6_change_dsfield(header, 0, value);
	if (skb->ip_summed == CHECKSUM_COMPLETE)
		skb->csum = csum_add(csum_sub(skb->csum, before), *(__wsum *)header);
	return true;
}

struct sk_buff *aqm_skb_next(const struct sk_buff *skb)
{
	return skb->next;
}

/* Whether it is plain TCP or UDP, longer than a piece, and the device will take the pieces as they are. */
static bool makes_pieces(struct sk_buff *skb, netdev_features_t features, u32 each)
{
	const u32 plain = SKB_GSO_TCPV4 | SKB_GSO_TCPV6 | SKB_GSO_UDP_L4 | SKB_GSO_TCP_ECN |
			  SKB_GSO_TCP_ACCECN | SKB_GSO_TCP_FIXEDID | SKB_GSO_DODGY;
	u64 payload = (u64)each * skb_shinfo(skb)->gso_size;

	return each > 1 && payload <= S16_MAX && payload + repeated_bytes(skb) < skb->len &&
	       (skb->protocol == htons(ETH_P_IP) || skb->protocol == htons(ETH_P_IPV6)) &&
	       !(skb_shinfo(skb)->gso_type & ~plain) && !skb->encapsulation && !skb_has_frag_list(skb) &&
	       skb->ip_summed == CHECKSUM_PARTIAL && can_checksum_protocol(features, skb->protocol) &&
	       (features & NETIF_F_SG) && skb_gso_ok(skb, features | NETIF_F_GSO_ROBUST);
}

/* The kernel cuts pieces if it takes them for segments. Each then becomes a GSO packet again. */
static struct sk_buff *cut_into_pieces(struct sk_buff *skb, netdev_features_t features, u32 each)
{
	u32 size = skb_shinfo(skb)->gso_size, type = skb_shinfo(skb)->gso_type;
	u32 headers = repeated_bytes(skb);
	struct sk_buff *pieces, *piece;
	u16 skipped_ids = 0;

	/* Clones share gso_size. */
	if (skb_unclone(skb, GFP_ATOMIC))
		return NULL;
	skb_shinfo(skb)->gso_size = each * size;
	pieces = skb_gso_segment(skb, features & ~NETIF_F_GSO_MASK);
	skb_shinfo(skb)->gso_size = size;
	if (IS_ERR(pieces))
		return NULL;
	for (piece = pieces; piece; piece = piece->next) {
		if (piece->len > headers + size) {
			skb_shinfo(piece)->gso_size = size;
			skb_shinfo(piece)->gso_segs = DIV_ROUND_UP(piece->len - headers, size);
			skb_shinfo(piece)->gso_type = type;
		}
		if (skb->protocol == htons(ETH_P_IP) && !(type & SKB_GSO_TCP_FIXEDID)) {
			be16_add_cpu(&ip_hdr(piece)->id, skipped_ids);
			ip_send_check(ip_hdr(piece));
			skipped_ids += each - 1;
		}
	}
	return pieces;
}

/* Cuts a GSO packet into pieces of so many segments each, or else into single ones. */
struct sk_buff *aqm_skb_segment(struct sk_buff *skb, u32 each)
{
	netdev_features_t features;
	struct sk_buff *segments;

	if (skb_shared(skb))
		return NULL;
	features = netif_skb_features(skb);
	if (makes_pieces(skb, features, each))
		return cut_into_pieces(skb, features, each);
	segments = skb_gso_segment(skb, features & ~NETIF_F_GSO_MASK);
	return IS_ERR(segments) ? NULL : segments;
}

/* Only a root has a size table. */
static const struct qdisc_size_table *size_table(const struct Qdisc *sch)
{
	return rcu_dereference_bh(qdisc_root_bh(sch)->stab);
}

bool aqm_has_size_table(const struct Qdisc *sch)
{
	return size_table(sch);
}

/* The kernel does not export its own lookup. Past the table's end, sizes repeat on top of the last. */
static u32 size_by_table(const struct qdisc_size_table *table, u32 length)
{
	const struct tc_sizespec *spec = &table->szopts;
	s64 size = (s64)length + spec->overhead;

	if (spec->tsize) {
		u32 cell = clamp_t(s64, size + spec->cell_align, 0, S32_MAX) >> spec->cell_log;
		u32 laps = cell / spec->tsize;

		size = (s64)laps * table->data[spec->tsize - 1] + table->data[cell - laps * spec->tsize];
		size = min_t(s64, size, S32_MAX) << min_t(u8, spec->size_log, 30);
	}
	return clamp_t(s64, size, 1, 1 << 20);
}

/* Makes the first of a list of segments a packet of its own, and returns the rest. */
struct sk_buff *aqm_skb_unlink_segment(const struct Qdisc *sch, struct sk_buff *skb)
{
	const struct qdisc_size_table *table = size_table(sch);
	u32 segments = size_of(skb).segments, length = skb->len;
	struct sk_buff *rest = skb->next;

	skb_mark_not_on_list(skb);
	if (segments > 1)
		length += (segments - 1) * repeated_bytes(skb);
	qdisc_skb_cb(skb)->pkt_len = table ? size_by_table(table, length) : length;
#ifdef AQM_HAS_pkt_segs
	qdisc_skb_cb(skb)->pkt_segs = segments;
#endif
	return rest;
}

void aqm_skb_consume(struct sk_buff *skb)
{
	consume_skb(skb);
}

/* Dumps read these two counters without the lock. */
static void account(struct Qdisc *sch, int packets, int bytes)
{
	WRITE_ONCE(sch->q.qlen, sch->q.qlen + packets);
	WRITE_ONCE(sch->qstats.backlog, sch->qstats.backlog + bytes);
}

/* Returns what enqueue does, so that it can be the last call there. */
int aqm_push(struct Qdisc *sch, struct aqm_list *list, struct sk_buff *skb)
{
	skb->next = NULL;
	*(list->head ? &list->tail->next : &list->head) = skb;
	list->tail = skb;
	account(sch, 1, qdisc_pkt_len(skb));
	return NET_XMIT_SUCCESS;
}

void aqm_append(struct aqm_list *list, struct aqm_list *other)
{
	if (!other->head)
		return;
	*(list->head ? &list->tail->next : &list->head) = other->head;
	list->tail = other->tail;
	other->head = NULL;
}

static __always_inline struct sk_buff *pop(struct Qdisc *sch, struct aqm_list *list)
{
	struct sk_buff *skb = list->head;

	list->head = skb->next;
	skb_mark_not_on_list(skb);
	account(sch, -1, -qdisc_pkt_len(skb));
	return skb;
}

struct sk_buff *aqm_pop(struct Qdisc *sch, struct aqm_list *list)
{
	return list->head ? pop(sch, list) : NULL;
}

/* Takes out the packet that has so many before it, unless it is the last. */
struct sk_buff *aqm_pop_at(struct Qdisc *sch, struct aqm_list *list, u32 place)
{
	struct sk_buff **link = &list->head;
	struct aqm_list rest;
	struct sk_buff *skb;

	for (; *link && place; place--)
		link = &(*link)->next;
	if (!*link || !(*link)->next)
		return NULL;
	rest.head = *link;
	skb = pop(sch, &rest);
	*link = rest.head;
	return skb;
}

/* The list must have a packet. */
struct sk_buff *aqm_pop_to_send(struct Qdisc *sch, struct aqm_list *list)
{
	struct sk_buff *skb = pop(sch, list);

	_bstats_update(&sch->bstats, qdisc_pkt_len(skb), note_of(skb)->segments);
	return skb;
}

struct sk_buff *aqm_peek_held(struct Qdisc *sch)
{
	return skb_peek(&sch->gso_skb);
}

void aqm_purge(struct aqm_list *list)
{
	if (list->head)
		rtnl_kfree_skbs(list->head, list->tail);
	list->head = NULL;
}

u32 aqm_count(const struct Qdisc *sch)
{
	return sch->q.qlen;
}

/* Packets that have left our lists but still count, because the device was busy. */
u32 aqm_held(const struct Qdisc *sch)
{
	return skb_queue_len(&sch->gso_skb);
}

/*
 * The kernel's hash, if that has the ports, mixed with all else that can move a flow to another class.
 * That is its mark, its priority, and the first two bytes of its IP header.
 */
static __always_inline u32 alias_of(const struct sk_buff *skb)
{
	const u8 *ip = skb_network_header(skb);

	if (!skb->l4_hash)
		return 0;
	if (unlikely(skb->protocol != htons(ETH_P_IP) && skb->protocol != htons(ETH_P_IPV6))) {
		if (skb->protocol != htons(ETH_P_PPP_SES))
			return 0;
		ip += PPPOE_SES_HLEN;
	}
	if (unlikely(ip + sizeof(u16) > skb_tail_pointer(skb)))
		return 0;
	return skb->hash ^ (get_unaligned((const u16 *)ip) + skb->mark + skb->priority);
}

static __always_inline struct aqm_arrival arrive(const struct Qdisc *sch, const struct sk_buff *skb, u32 alias)
{
	u64 rest = (u32)skb_shinfo(skb)->gso_size << 16 | aqm_held(sch);

	return (struct aqm_arrival){
		.sizes = (u64)skb->truesize << 32 | qdisc_pkt_len(skb),
		.rest = rest << 32 | alias,
	};
}

struct aqm_arrival aqm_arrive(const struct Qdisc *sch, const struct sk_buff *skb)
{
	return arrive(sch, skb, 0);
}

struct aqm_arrival aqm_arrive_with_alias(const struct Qdisc *sch, const struct sk_buff *skb)
{
	return arrive(sch, skb, alias_of(skb));
}

struct aqm_popped aqm_pop_held(struct Qdisc *sch)
{
	struct aqm_popped popped = { .skb = __skb_dequeue(&sch->gso_skb) };

	if (popped.skb) {
		popped.bytes = qdisc_pkt_len(popped.skb);
		account(sch, -1, -popped.bytes);
	}
	return popped;
}

void aqm_drop(struct Qdisc *sch, struct sk_buff *skb, struct sk_buff **to_free, enum aqm_reason reason)
{
#if __has_include(<net/dropreason-qdisc.h>)
	static const enum qdisc_drop_reason reasons[] = {
		[AQM_CONGESTED] = QDISC_DROP_CONGESTED,
		[AQM_FLOOD] = QDISC_DROP_FLOOD_PROTECTION,
		[AQM_OVERLIMIT] = QDISC_DROP_OVERLIMIT,
		[AQM_NEEDLESS] = QDISC_DROP_GENERIC,
	};

	qdisc_drop_reason(skb, sch, to_free, reasons[reason]);
#elif defined(AQM_HAS_SKB_DROP_REASON_QDISC_CONGESTED)
	static const enum skb_drop_reason reasons[] = {
		[AQM_CONGESTED] = SKB_DROP_REASON_QDISC_CONGESTED,
		[AQM_FLOOD] = SKB_DROP_REASON_QDISC_CONGESTED,
		[AQM_OVERLIMIT] = SKB_DROP_REASON_QDISC_OVERLIMIT,
		[AQM_NEEDLESS] = SKB_DROP_REASON_QDISC_DROP,
	};

	qdisc_drop_reason(skb, sch, to_free, reasons[reason]);
#else
	qdisc_drop(skb, sch, to_free);
#endif
}

void aqm_drop_later(struct Qdisc *sch, struct sk_buff *skb)
{
	rtnl_qdisc_drop(skb, sch);
}

bool aqm_is_throttled(const struct qdisc_watchdog *watchdog)
{
	return hrtimer_is_queued((struct hrtimer *)&watchdog->timer);
}

void aqm_throttle(struct Qdisc *sch, struct qdisc_watchdog *watchdog, u64 until)
{
	qdisc_qstats_overlimit(sch);
	qdisc_watchdog_schedule_ns(watchdog, until);
}

int aqm_filters_init(struct Qdisc *sch, struct aqm_filters *filters)
{
	return tcf_block_get(&filters->block, &filters->list, sch, NULL);
}

void aqm_filters_exit(struct aqm_filters *filters)
{
	tcf_block_put(filters->block);
}

/*
 * Runs the filters, and says whether the packet is still ours. If so, the result is their class
 * identifier or 0. If not, it is what enqueue must return.
 */
bool aqm_filter(struct Qdisc *sch, const struct aqm_filters *filters, struct sk_buff *skb,
		struct sk_buff **to_free, u32 *result)
{
	struct tcf_result found = {};
	int verdict = tcf_classify(skb, NULL, rcu_dereference_bh(filters->list), &found, false);

	switch (verdict) {
	case TC_ACT_STOLEN:
	case TC_ACT_QUEUED:
	case TC_ACT_TRAP:
		__qdisc_drop(skb, to_free);
		fallthrough;
	case TC_ACT_CONSUMED:
		*result = NET_XMIT_SUCCESS | __NET_XMIT_STOLEN;
		return false;
	case TC_ACT_REDIRECT:	/* which a qdisc cannot carry out */
	case TC_ACT_SHOT:
		qdisc_drop(skb, sch, to_free);
		*result = NET_XMIT_SUCCESS | __NET_XMIT_BYPASS;
		return false;
	default:
		*result = verdict < 0 ? 0 : found.classid;
		return true;
	}
}

void aqm_lock(struct Qdisc *sch)
{
	sch_tree_lock(sch);
}

void aqm_unlock(struct Qdisc *sch)
{
	sch_tree_unlock(sch);
}

/* Lets the kernel send a packet past a root that is empty. Adding a filter takes that back. */
void aqm_allow_bypass(struct Qdisc *sch, bool allow)
{
	sch->flags = allow ? sch->flags | TCQ_F_CAN_BYPASS : sch->flags & ~TCQ_F_CAN_BYPASS;
}

u32 aqm_handle(const struct Qdisc *sch)
{
	return sch->handle;
}

u32 aqm_frame_size(struct Qdisc *sch)
{
	return psched_mtu(qdisc_dev(sch));
}

/* The qdisc above, if there is one. The kernel does not export its own lookup. Needs RTNL. */
struct Qdisc *aqm_parent(const struct Qdisc *sch)
{
	struct net_device *dev = qdisc_dev(sch);
	struct Qdisc *other = rtnl_dereference(dev->qdisc);
	u32 handle = TC_H_MAJ(sch->parent);

	if (sch->parent == TC_H_ROOT || !handle)
		return NULL;
	if (other && other->handle == handle)
		return other;
	hash_for_each_possible(dev->qdisc_hash, other, hash, handle)
		if (other->handle == handle)
			return other;
	return NULL;
}

const u8 *aqm_kind(const struct Qdisc *sch, u32 *length)
{
	*length = strnlen(sch->ops->id, IFNAMSIZ);
	return (const u8 *)sch->ops->id;
}

const u8 *aqm_attribute(const struct nlattr *attribute, u32 *length)
{
	*length = nla_len(attribute);
	return nla_data(attribute);
}

/* NL_SET_ERR_MSG() takes only a literal. */
void aqm_set_message(struct netlink_ext_ack *extack, const u8 *message)
{
	if (extack)
		extack->_msg = (const char *)message;
}

/* Adds a kind's own statistics to a dump, and returns their attribute, or NULL if there is no room. */
struct nlattr *aqm_put_stats(struct gnet_dump *dump, u8 *bytes, u32 length)
{
	if (gnet_stats_copy_app(dump, bytes, length) || !dump->tail)
		return NULL;
	return (void *)skb_tail_pointer(dump->skb) - nla_total_size(length);
}

/* Adds an attribute to those. The old TCA_XSTATS, which repeats them, would double the message. */
int aqm_extend_stats(struct gnet_dump *dump, struct nlattr *stats, u16 type, const u8 *bytes, u32 length)
{
	if (nla_put(dump->skb, type | NLA_F_NESTED, length, bytes)) {
		/* Whoever finds a dump full must free the copy that was made for TCA_XSTATS. */
		kfree(dump->xstats);
		dump->xstats = NULL;
		dump->xstats_len = 0;
		return -1;
	}
	nla_nest_end(dump->skb, stats);
	return 0;
}

bool aqm_walk(struct Qdisc *sch, unsigned long class, struct qdisc_walker *walker)
{
	return tc_qdisc_stats_dump(sch, class, walker);
}

/* A qdisc that the kernel made by default has no handle, so its classes name its parent. */
void aqm_name_class(const struct Qdisc *sch, struct tcmsg *tcm, u16 minor)
{
	if (!sch->handle)
		tcm->tcm_parent = sch->parent;
	tcm->tcm_handle |= minor;
}

const struct Qdisc_ops *aqm_operations(const struct Qdisc *sch)
{
	return sch->ops;
}

/*
 * Makes it a root over all transmit queues, and returns their number, or 0 if it cannot be one. A
 * default qdisc, which has no handle, would never be attached to them.
 */
u32 aqm_mq_claim(struct Qdisc *sch)
{
	if (sch->parent != TC_H_ROOT || !sch->handle)
		return 0;
	sch->flags |= TCQ_F_MQROOT;
	return qdisc_dev(sch)->num_tx_queues;
}

u32 aqm_mq_queues_in_use(const struct Qdisc *sch)
{
	return qdisc_dev(sch)->real_num_tx_queues;
}

struct Qdisc *aqm_mq_create(struct Qdisc *sch, const struct Qdisc_ops *ops, u32 queue)
{
	struct netdev_queue *txq = netdev_get_tx_queue(qdisc_dev(sch), queue);
	struct Qdisc *child = qdisc_create_dflt(txq, ops, TC_H_MAKE(sch->handle, queue + 1), NULL);

	if (child)
		child->flags |= TCQ_F_ONETXQUEUE | TCQ_F_NOPARENT;
	return child;
}

/* Puts a child on its queue, which takes a reference of its own. Only queues in use are listed. */
void aqm_mq_attach(struct Qdisc *child)
{
	qdisc_refcount_inc(child);
	qdisc_put(dev_graft_qdisc(child->dev_queue, child));
	if (TC_H_MIN(child->parent) <= aqm_mq_queues_in_use(child))
		qdisc_hash_add(child, false);
}

/* Gives a root the sums of its children's counters. They are read without their locks. */
void aqm_mq_sum(struct Qdisc *sch, struct Qdisc *const *children, u32 count)
{
	struct gnet_stats_queue qstats = {};
	u32 qlen = 0;

	spin_lock_bh(qdisc_lock(sch));
	gnet_stats_basic_sync_init(&sch->bstats);
	for (; count; count--, children++) {
		gnet_stats_add_basic(&sch->bstats, NULL, &(*children)->bstats, true);
		gnet_stats_add_queue(&qstats, NULL, &(*children)->qstats);
		qlen += READ_ONCE((*children)->q.qlen);
	}
	sch->qstats = qstats;
	WRITE_ONCE(sch->q.qlen, qlen);
	spin_unlock_bh(qdisc_lock(sch));
}

void aqm_mq_name_class(struct tcmsg *tcm, u16 minor)
{
	tcm->tcm_parent = TC_H_ROOT;
	tcm->tcm_handle |= minor;
}

int aqm_put_counters(struct gnet_dump *dump, struct Qdisc *sch)
{
	if (gnet_stats_copy_basic(dump, NULL, &sch->bstats, true) < 0)
		return -1;
	return qdisc_qstats_copy(dump, sch) < 0 ? -1 : 0;
}

/* The slab promises alignment only for a power of two. */
void *aqm_allocate_zeroed(size_t size)
{
	if (size <= KMALLOC_MAX_CACHE_SIZE)
		size = roundup_pow_of_two(size);
	return kvzalloc(size, GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
}

void aqm_free(void *memory)
{
	kvfree(memory);
}

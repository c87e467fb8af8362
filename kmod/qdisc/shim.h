/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The input to bindgen, and wrappers for the kernel's inline functions and macros. struct Qdisc and
 * struct sk_buff stay opaque to Rust: their layout differs from one kernel to the next.
 */
#ifndef AQM_SHIM_H
#define AQM_SHIM_H

#include <linux/random.h>
#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

enum aqm_constants {
	AQM_PRIVATE_OFFSET = offsetof(struct Qdisc, privdata),
	/* The first 8 bytes of our part of the control block are left to sfb and netem. */
	AQM_NOTE_OFFSET = offsetof(struct sk_buff, cb) + offsetof(struct qdisc_skb_cb, data) + 8,
	AQM_LENGTH_OFFSET = offsetof(struct sk_buff, cb) + offsetof(struct qdisc_skb_cb, pkt_len),
	AQM_XMIT_SUCCESS = NET_XMIT_SUCCESS,
	AQM_XMIT_DROP = NET_XMIT_DROP,
	AQM_XMIT_CN = NET_XMIT_CN,
	AQM_TCA_OPTIONS = TCA_OPTIONS,
	AQM_ESTALE = ESTALE,	/* not in the kernel crate of 6.12 */
};

/* Why a packet is dropped. */
enum aqm_reason {
	AQM_CONGESTED,
	AQM_FLOOD,
	AQM_OVERLIMIT,
	AQM_NEEDLESS,
};

/* The tc filters of a qdisc. The kernel writes the list without the qdisc's lock. */
struct aqm_filters {
	struct tcf_proto __rcu *list;
	struct tcf_block *block;
};

/* A packet as the qdisc counts it. */
struct aqm_size {
	u32 bytes;
	u32 segments;
	u32 memory;
};

struct aqm_view {
	const u8 *data;		/* the header that ethertype names */
	u32 offset;		/* of data, from skb->data */
	u32 linear;		/* bytes that can be read at data */
	u32 length;		/* bytes from data to the end of the packet */
	u32 mark;
	u32 priority;
	u16 ethertype;
};

struct aqm_bytes {
	const u8 *data;
	size_t length;
};

struct aqm_socket {
	u32 rtt_us;		/* a local TCP socket's minimum RTT, or 0 */
	bool local;		/* sent by a socket in the device's namespace */
};

/* Each word holds several numbers, from its low end up. As fields, they cost gcc twice the work. */
struct aqm_arrival {
	u64 sizes;		/* 32 bits each: the length, and the memory */
	u64 rest;		/* the alias in 32; aqm_held() in 16, or else the last 16 are not 0; gso_size */
};

struct aqm_frames {
	u32 header;		/* bytes before the network header */
	u32 segment;		/* a full segment's length, or 0 without GSO */
};

/* In the network's byte order, with IPv4 mapped. */
struct aqm_addresses {
	u8 source[16];
	u8 destination[16];
};

/* Packets linked by their next fields. While head is null, tail means nothing. */
struct aqm_list {
	struct sk_buff *head;
	struct sk_buff *tail;
};

/* What a queued packet carries at AQM_NOTE_OFFSET. Its sizes are as they were counted. */
struct aqm_note {
	u32 arrived;
	u32 memory;
	u16 segments;
	u16 token;
};

struct aqm_popped {
	struct sk_buff *skb;
	u64 bytes;		/* this wide, gcc need not pad it */
};

struct aqm_size aqm_skb_size(const struct sk_buff *skb);
struct aqm_arrival aqm_arrive(const struct Qdisc *sch, const struct sk_buff *skb);
struct aqm_arrival aqm_arrive_with_alias(const struct Qdisc *sch, const struct sk_buff *skb);
void aqm_skb_view(const struct sk_buff *skb, struct aqm_view *view);
struct aqm_bytes aqm_skb_network_header(const struct sk_buff *skb);
struct aqm_socket aqm_skb_socket(const struct sk_buff *skb);
u32 aqm_skb_identity(const struct sk_buff *skb, bool dissect);
struct aqm_frames aqm_skb_frames(const struct sk_buff *skb);
bool aqm_skb_set_ds_field(struct sk_buff *skb, u32 offset, bool ipv6, u8 value);
struct sk_buff *aqm_skb_next(const struct sk_buff *skb);
struct sk_buff *aqm_skb_segment(struct sk_buff *skb, u32 each);
struct sk_buff *aqm_skb_unlink_segment(const struct Qdisc *sch, struct sk_buff *skb);
void aqm_skb_consume(struct sk_buff *skb);

bool aqm_skb_behind_nat(const struct sk_buff *skb, u32 offset, bool tunnelled, struct aqm_addresses *addresses);
void aqm_release_conntrack(void);

int aqm_push(struct Qdisc *sch, struct aqm_list *list, struct sk_buff *skb);
void aqm_append(struct aqm_list *list, struct aqm_list *other);
struct sk_buff *aqm_pop(struct Qdisc *sch, struct aqm_list *list);
struct sk_buff *aqm_pop_at(struct Qdisc *sch, struct aqm_list *list, u32 place);
struct sk_buff *aqm_pop_to_send(struct Qdisc *sch, struct aqm_list *list);
struct sk_buff *aqm_peek_held(struct Qdisc *sch);
void aqm_purge(struct aqm_list *list);
u32 aqm_count(const struct Qdisc *sch);
u32 aqm_held(const struct Qdisc *sch);
struct aqm_popped aqm_pop_held(struct Qdisc *sch);
void aqm_drop(struct Qdisc *sch, struct sk_buff *skb, struct sk_buff **to_free, enum aqm_reason reason);
void aqm_drop_later(struct Qdisc *sch, struct sk_buff *skb);
bool aqm_is_throttled(const struct qdisc_watchdog *watchdog);
void aqm_throttle(struct Qdisc *sch, struct qdisc_watchdog *watchdog, u64 until);

int aqm_filters_init(struct Qdisc *sch, struct aqm_filters *filters);
void aqm_filters_exit(struct aqm_filters *filters);
bool aqm_filter(struct Qdisc *sch, const struct aqm_filters *filters, struct sk_buff *skb,
		struct sk_buff **to_free, u32 *result);

void aqm_lock(struct Qdisc *sch);
void aqm_unlock(struct Qdisc *sch);
void aqm_allow_bypass(struct Qdisc *sch, bool allow);
u32 aqm_handle(const struct Qdisc *sch);
u32 aqm_frame_size(struct Qdisc *sch);
bool aqm_has_size_table(const struct Qdisc *sch);
struct Qdisc *aqm_parent(const struct Qdisc *sch);
const u8 *aqm_kind(const struct Qdisc *sch, u32 *length);

const u8 *aqm_attribute(const struct nlattr *attribute, u32 *length);
void aqm_set_message(struct netlink_ext_ack *extack, const u8 *message);
struct nlattr *aqm_put_stats(struct gnet_dump *dump, u8 *bytes, u32 length);
int aqm_extend_stats(struct gnet_dump *dump, struct nlattr *stats, u16 type, const u8 *bytes, u32 length);
bool aqm_walk(struct Qdisc *sch, unsigned long class, struct qdisc_walker *walker);
void aqm_name_class(const struct Qdisc *sch, struct tcmsg *tcm, u16 minor);

const struct Qdisc_ops *aqm_operations(const struct Qdisc *sch);
u32 aqm_mq_claim(struct Qdisc *sch);
u32 aqm_mq_queues_in_use(const struct Qdisc *sch);
struct Qdisc *aqm_mq_create(struct Qdisc *sch, const struct Qdisc_ops *ops, u32 queue);
void aqm_mq_attach(struct Qdisc *child);
void aqm_mq_sum(struct Qdisc *sch, struct Qdisc *const *children, u32 count);
void aqm_mq_name_class(struct tcmsg *tcm, u16 minor);
int aqm_put_counters(struct gnet_dump *dump, struct Qdisc *sch);
void *aqm_allocate_zeroed(size_t size);
void aqm_free(void *memory);

#endif

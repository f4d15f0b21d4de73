/* A group of LANES reports: what it keeps between levels, and the kernel's view of it. */
#ifndef POPLAR_LANES_GROUP_H
#define POPLAR_LANES_GROUP_H

#include "sponge.h"

typedef struct {
    blocks nonce, extend_key, convert_key;
    /* The stream of the inner levels' masks (a, b, c): the next word to draw, and the sponge. */
    vec masks_at, masks[25];
    blocks root, corr_seed[2];
} head;

_Static_assert(sizeof(head) == LANES * POPLAR_HEAD_SIZE, "the header states the size of a head");

/* The seed that a node's children grow from, and its control bit as a mask. */
typedef struct {
    blocks seed;
    vec control;
} parent;

/* A node's seed is kept as it is before convert(), so that only survivors pay for that. */
typedef struct {
    vec *controls;
    blocks *seeds;
} nodes;

typedef struct {
    /* For the whole call. Each sponge has absorbed what comes before a report's own input. */
    const poplar_scheme *scheme;
    const poplar_level_args *args;
    sponge verify_start, masks_start, extend_start, value_start;
    vec *spare_nodes;
    parent *parents;
    void *sums; /* For each prefix, its votes: a lazy_sum, halves or a leaf_sum. */
    uint8_t *first, *correlations;

    /* For the group in hand. */
    size_t start;
    head *head;
    vec live; /* As masks. */
    round_keys extend_keys, convert_keys;
    const row_vec *row;
    nodes nodes;
} group;

INLINE nodes nodes_at(const void *memory, size_t width) {
    vec *words = (vec *)(uintptr_t)memory;
    return (nodes){words, (blocks *)(words + control_words(width))};
}

/* The group's nodes from an earlier call. */
INLINE nodes kept_nodes(const group *g) {
    const poplar_level_args *args = g->args;
    return nodes_at(args->nodes_in + (g->start - args->start) * args->spacing_in, args->width_in);
}

/* Where this call keeps `width` nodes of the group that begins with report `start`. */
INLINE nodes nodes_to_keep(const group *g, size_t start, size_t width) {
    const poplar_level_args *args = g->args;
    return nodes_at(args->nodes_out + (start - args->start) * args->spacing_out, width);
}

INLINE vec control_of(nodes n, size_t i) { return mask_of_tops(n.controls[i / 64] << i % 64); }

/* One byte for each lane. */
INLINE vec widen_bytes(const uint8_t *bytes) {
    uint64_t all = 0;
    vec shifts;
    memcpy(&all, bytes, LANES);
    EACH_LANE (lane) shifts[lane] = 8 * lane;
    return splat(all) >> shifts & 0xff;
}

INLINE void start_verify_rand(const group *g, sponges *s) {
    sponges_from(s, &g->verify_start);
    absorb_blocks(s, g->head->nonce);
    absorb_level(s, g->args->level);
    finish(s, DOMAIN_XOF);
}

static void start_masks(sponges *s, const sponge *start, const head *h, uint32_t agg_id) {
    sponges_from(s, start);
    absorb_blocks(s, h->corr_seed[0]);
    absorb_blocks(s, h->corr_seed[1]);
    absorb(s, splat(agg_id), 1);
    absorb_blocks(s, h->nonce);
    finish(s, DOMAIN_XOF);
}

static void derive_key(const sponge *start, const blocks *nonce, blocks *key) {
    sponges s;
    sponges_from(&s, start);
    absorb_blocks(&s, *nonce);
    finish(&s, DOMAIN_FIXED_KEY);
    key->lo = squeeze(&s);
    key->hi = squeeze(&s);
}

static void make_heads(const poplar_scheme *scheme, uint32_t agg_id, size_t n, size_t capacity,
                       const uint8_t *nonces, const uint8_t *input_shares, uint8_t *heads) {
    sponge extend_start, convert_start, masks_start;
    poplar_absorb_tag(&extend_start, scheme, USAGE_EXTEND);
    poplar_absorb_tag(&convert_start, scheme, USAGE_CONVERT);
    poplar_xof_start(&masks_start, scheme, USAGE_CORR_INNER, NULL, CORR_SEED_SIZE);
    for (size_t start = 0; start < capacity; start += LANES) {
        head *h = (head *)(void *)(heads + start * POPLAR_HEAD_SIZE);
        memset(h, 0, sizeof *h);
        for (size_t lane = 0; lane < LANES && start + lane < n; lane++) {
            const uint8_t *share = input_shares + (start + lane) * poplar_input_share_size(scheme);
            put_lane(&h->nonce, lane, load_block(nonces + (start + lane) * POPLAR_NONCE_SIZE));
            put_lane(&h->root, lane, load_block(share));
            put_lane(&h->corr_seed[0], lane, load_block(share + CORR_SEED_AT));
            put_lane(&h->corr_seed[1], lane, load_block(share + CORR_SEED_AT + sizeof(block)));
        }
        derive_key(&extend_start, &h->nonce, &h->extend_key);
        derive_key(&convert_start, &h->nonce, &h->convert_key);
        sponges masks;
        start_masks(&masks, &masks_start, h, agg_id);
        memcpy(h->masks, masks.state, sizeof h->masks);
        h->masks_at = splat(RATE_WORDS);
    }
}

#endif

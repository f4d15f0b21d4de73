/* The last level of one group: values from TurboSHAKE, and the sketch in Field255.
 *
 * Field255 draws are not resampled here. One in 2^250 would be, so no one can find such a case. */
#ifndef POPLAR_LANES_LEAF_H
#define POPLAR_LANES_LEAF_H

#include "field255.h"
#include "group.h"

/* A candidate's votes, added over the reports without carrying. */
typedef uint64_t leaf_sum[LIMBS];

INLINE void squeeze_element(sponges *s, v255 *out) {
    vec words[4];
    UNROLL for (size_t i = 0; i < 4; i++) words[i] = squeeze(s);
    v255_from_words(out, words);
}

/* Leaves `s` at the value of leaf i: the draft's convert(), or the bound leaf. */
static void start_leaf(const group *g, size_t i, sponges *s) {
    size_t size = prefix_size(g->args->level);
    int bound = g->scheme->kind != POPLAR_POPLAR1;
    sponges_from(s, &g->value_start);
    absorb_blocks(s, g->nodes.seeds[i]);
    absorb_blocks(s, g->head->nonce);
    if (bound) {
        absorb(s, control_of(g->nodes, i) & 1, 1);
        absorb_level(s, g->args->level);
        absorb_common(s, g->args->prefixes + i * size, size);
    }
    finish(s, DOMAIN_XOF);
    keccak(s->state);
    s->at = bound ? 0 : POPLAR_SEED_SIZE / 8; /* convert() draws a next seed first. */
}

static void put_leaf_shares(group *g, const v255 z[3]) {
    const poplar_level_args *args = g->args;
    sponges stream;
    v255 masks[3];
    start_masks(&stream, &g->masks_start, g->head, args->agg_id);
    for (size_t i = 0; i < 3; i++) squeeze_element(&stream, &masks[i]);
    for (size_t lane = 0; lane < LANES; lane++) {
        if (!g->live[lane]) continue;
        f255 shares[3];
        for (size_t i = 0; i < 3; i++) {
            f255 total = element_negate_if(POPLAR_FIELD255, v255_lane(&z[i], lane), args->agg_id);
            shares[i] = f255_add(v255_lane(&masks[i], lane), total);
        }
        for (size_t i = 0; i < (args->challenge ? 1 : 3); i++, g->first += POPLAR_FIELD255) {
            f255_store(g->first, shares[i]);
        }
        for (size_t i = 0; i < LEAF_PAIR / 8; i++, g->correlations += 8) {
            store64(g->correlations, g->row[ROW_LEAF_CORRELATION + i][lane]);
        }
        if (args->challenge) {
            uint8_t *b = g->correlations - POPLAR_FIELD255;
            f255_store(b, f255_sub(f255_load(b), f255_add(shares[1], shares[2])));
        }
    }
}

/* Adds to the sums of vote * r, vote * r^2 and authenticator * r. It overwrites its inputs. */
INLINE void sketch_leaf(v255 z[3], v255 *vote, v255 *authenticator, sponges *verify) {
    v255 r;
    squeeze_element(verify, &r);
    for (size_t k = 0; k < 3; k++) {
        v255 *term = k < 2 ? vote : authenticator;
        v255_mul(term, term, &r);
        v255_add(&z[k], term, ~splat(0));
    }
}

/* Under a common challenge only Z* + Z** is needed, so z[1] takes both, in one product. */
INLINE void sketch_leaf_common(v255 z[3], v255 *vote, v255 *authenticator, const uint8_t *common) {
    v255 r;
    vec words[4];
    UNROLL for (size_t k = 0; k < 4; k++) words[k] = splat(load64(common + 8 * k));
    v255_from_words(&r, words);
    v255_mul(vote, vote, &r);
    v255_add(&z[0], vote, ~splat(0));
    v255_add(authenticator, vote, ~splat(0));
    v255_mul(authenticator, authenticator, &r);
    v255_add(&z[1], authenticator, ~splat(0));
}

/* Sums gain under 2^27 a term, and have fewer than 2^32 terms. */
NOINLINE void evaluate_leaves(group *g) {
    const uint8_t *challenge = g->args->challenge;
    int sketch = g->args->mode == POPLAR_SKETCH;
    leaf_sum *sums = g->sums;
    v255 corrections[2], z[3] = {{{{0}}}};
    sponges leaf, verify;
    vec words[2][4];
    memcpy(words, g->row + ROW_VALUES, sizeof words);
    for (size_t i = 0; i < 2; i++) v255_from_words(&corrections[i], words[i]);
    if (!challenge) start_verify_rand(g, &verify);

    for (size_t i = 0; i < g->args->width; i++) {
        vec control = control_of(g->nodes, i);
        v255 vote, authenticator;
        start_leaf(g, i, &leaf);
        v255_from_words(&vote, leaf.state + leaf.at);
        v255_add(&vote, &corrections[0], control);
        UNROLL for (size_t k = 0; k < LIMBS; k++) {
            vec counted = vote.limb[k] & g->live;
            uint64_t total = sums[i][k];
            EACH_LANE(lane) total += counted[lane];
            sums[i][k] = total;
        }
        if (!sketch) continue;
        v255_from_words(&authenticator, leaf.state + leaf.at + 4);
        v255_add(&authenticator, &corrections[1], control);
        if (challenge) {
            sketch_leaf_common(z, &vote, &authenticator, challenge + POPLAR_FIELD255 * i);
        } else {
            sketch_leaf(z, &vote, &authenticator, &verify);
        }
    }
    if (sketch) put_leaf_shares(g, z);
}

static element leaf_total(const group *g, size_t i) {
    return f255_from_limbs(((leaf_sum *)g->sums)[i]);
}

static void xor_masked(uint8_t *restrict out, const uint8_t *restrict in, size_t size,
                       uint64_t mask) {
    size_t at = 0;
    for (; at + 8 <= size; at += 8) store64(out + at, load64(out + at) ^ (load64(in + at) & mask));
    for (; at < size; at++) out[at] ^= in[at] & (uint8_t)mask;
}

static void open_payloads(group *g) {
    size_t size = g->scheme->payload_size;
    for (size_t i = 0; i < g->args->width; i++) {
        uint8_t *out = g->args->sum + i * size;
        vec control = control_of(g->nodes, i);
        sponges leaf;
        start_leaf(g, i, &leaf);
        for (size_t at = 0; at < size; at += RATE) {
            uint64_t folded[RATE_WORDS] = {0};
            for (size_t word = 0; word < RATE_WORDS; word++) {
                vec masks = squeeze(&leaf) & g->live;
                EACH_LANE (lane) folded[word] ^= masks[lane];
            }
            xor_masked(out + at, (const uint8_t *)folded, min_size(RATE, size - at), UINT64_MAX);
        }
        for (size_t lane = 0; lane < LANES; lane++) {
            if (!g->live[lane]) continue;
            xor_masked(out, g->args->payloads + (g->start + lane) * size, size,
                       mask_of(control[lane] & 1));
        }
    }
}

#endif

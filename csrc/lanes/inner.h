/* An inner level of one group: values, their sum, and the sketch's first round, in Field64.
 * Aggregator 1's values are the negatives of these, so the sign is applied once, to the totals. */
#ifndef POPLAR_LANES_INNER_H
#define POPLAR_LANES_INNER_H

#include "group.h"
#include "hash.h"
#include "moments.h"

/* Candidates handled together: whole sponge blocks and whole ways, within the first-level cache. */
#define CHUNK (RATE_WORDS * WAYS)
/* Candidates between two reductions of the sketch's sums. */
#define SPAN (MOMENT_TERMS / CHUNK * CHUNK)

typedef struct {
    const blocks *seeds;
    blocks *values;
    vec seen; /* See watch(). */
} value_step;

INLINE blocks value_block(const value_step *c, size_t i) { return at_block(c->seeds[i], 1); }

INLINE void put_values(value_step *c, size_t i, blocks x) {
    c->seen = watch(watch(c->seen, x.lo), x.hi);
    c->values[i] = x;
}

/* The vote (lo) and authenticator (hi) of n nodes, before correction. */
NOINLINE void draw_values(const round_keys *keys, const blocks *seeds, size_t n, blocks *values) {
    value_step c = {seeds, values, {0}};
    HASH_EACH(keys, round_up(n, WAYS), &c, value_block, put_values);
    if (UNLIKELY(any_suspect(c.seen))) {
        for (size_t i = 0; i < n; i++) resample_values(keys, &seeds[i], &values[i]);
    }
}

/* The next group's nodes come from main memory, in an order that the hardware cannot guess, and
 * are overwritten. Asking for them one by one hides the wait behind this group's work. */
INLINE nodes next_nodes(const group *g) {
    const poplar_level_args *args = g->args;
    int keeps = args->nodes_out && args->keep_level == args->level;
    if (!keeps || g->start + LANES == args->start + args->count) return g->nodes;
    return nodes_to_keep(g, g->start + LANES, args->width);
}

/* Corrects the values of nodes start to start + n - 1, and adds the live reports' votes. With `z`,
 * it also adds them to the sketch. */
INLINE void add_values(const group *g, size_t start, size_t n, const blocks *values, const vec *r,
                       moments *z) {
    const blocks correction = {g->row[ROW_VALUES], g->row[ROW_VALUES + 1]};
    const vec live = g->live, *words = g->nodes.controls;
    const nodes next = next_nodes(g);
    lazy_sum *sums = (lazy_sum *)g->sums + start;
    for (size_t i = 0; i < n;) {
        size_t offset = (start + i) % 64, end = min_size(n, i + 64 - offset);
        prefetch(&next.controls[(start + i) / 64], sizeof(vec));
        for (vec controls = words[(start + i) / 64] << offset; i < end; i++, controls += controls) {
            vec control = mask_of_tops(controls);
            vec vote = v64_add(values[i].lo, control & correction.lo);
            prefetch(&next.seeds[start + i], sizeof(blocks));
            lazy_add(&sums[i], vote & live);
            if (!z) continue;
            vec authenticator = v64_add(values[i].hi, control & correction.hi);
            if (r) {
                moments_add(z, vote, authenticator, r[i]);
            } else {
                const uint8_t *pair = g->args->challenge + INNER_PAIR * (start + i);
                moments_add_common(z, vote, authenticator, splat(load64(pair)),
                                   splat(load64(pair + 8)));
            }
        }
    }
}

NOINLINE void sketch_values(const group *g, size_t start, size_t n, const blocks *values,
                            const vec *r, moments *z) {
    moments in_registers = *z;
    if (r) {
        add_values(g, start, n, values, r, &in_registers);
    } else {
        add_values(g, start, n, values, NULL, &in_registers);
    }
    *z = in_registers;
}

/* share +/- total, reduced. */
INLINE vec add_signed(vec share, vec loose_total, uint32_t agg_id) {
    vec total = v64_reduce(loose_total);
    if (agg_id == 0) total = P64 - total;
    return v64_sub(share, total);
}

static void sum_inner(group *g) {
    blocks values[CHUNK];
    for (size_t start = 0; start < g->args->width; start += CHUNK) {
        size_t n = min_size(CHUNK, g->args->width - start);
        draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
        add_values(g, start, n, values, NULL, NULL);
    }
}

static void sketch_inner(group *g) {
    const poplar_level_args *args = g->args;
    blocks values[CHUNK];
    vec r[CHUNK], share[3], verify_at = splat(RATE_WORDS);
    sponges verify;
    for (size_t level = 0; level <= args->unsketched; level++) {
        sample(g->head->masks, &g->head->masks_at, 3, share);
    }
    if (!args->challenge) start_verify_rand(g, &verify);

    for (size_t span = 0; span < args->width; span += SPAN) {
        moments z;
        vec total[3];
        memset(&z, 0, sizeof z);
        for (size_t start = span; start < min_size(span + SPAN, args->width); start += CHUNK) {
            size_t n = min_size(CHUNK, args->width - start);
            if (!args->challenge) sample_blocks(verify.state, &verify_at, n, r);
            draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
            sketch_values(g, start, n, values, args->challenge ? NULL : r, &z);
        }
        moments_total(&z, total);
    UNROLL for (int i = 0; i < 3; i++) share[i] = add_signed(share[i], total[i], args->agg_id);
    }

    uint8_t *first = g->first, *correlations = g->correlations;
    vec correlation[2] = {g->row[ROW_INNER_CORRELATION], g->row[ROW_INNER_CORRELATION + 1]};
    size_t opened = args->challenge ? 1 : 3;
    for (size_t i = opened; i < 3; i++) correlation[1] = v64_sub(correlation[1], share[i]);
    EACH_LANE (lane) {
        if (!g->live[lane]) continue;
        for (size_t i = 0; i < opened; i++, first += 8) store64(first, share[i][lane]);
        for (size_t i = 0; i < 2; i++, correlations += 8)
            store64(correlations, correlation[i][lane]);
    }
    g->first = first;
    g->correlations = correlations;
}

static element inner_total(const group *g, size_t i) {
    vec lanes = lazy_total(((const lazy_sum *)g->sums)[i]);
    u128 total = 0;
    EACH_LANE (lane) total += lanes[lane];
    return element_of(f64_reduce(total));
}

#endif

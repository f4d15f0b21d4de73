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
            if (z) moments_add(z, vote, v64_add(values[i].hi, control & correction.hi), r[i]);
        }
    }
}

NOINLINE void sketch_values(const group *g, size_t start, size_t n, const blocks *values,
                            const vec *r, moments *z) {
    moments in_registers = *z;
    add_values(g, start, n, values, r, &in_registers);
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

/* This level's shares of the masks (a, b, c), which follow those of the levels passed over. */
INLINE void draw_masks(const group *g, vec masks[3]) {
    vec unused[RATE_WORDS];
    for (size_t left = 3 * (size_t)g->args->unsketched, n; left > 0; left -= n) {
        n = min_size(left, RATE_WORDS);
        sample(g->head->masks, &g->head->masks_at, n, unused);
    }
    sample(g->head->masks, &g->head->masks_at, 3, masks);
}

/* Writes each live report's first round, of `opened` elements, and its correlation (A, b). */
INLINE void put_inner_shares(group *g, const vec share[3], size_t opened, vec b) {
    uint8_t *first = g->first, *correlations = g->correlations;
    EACH_LANE (lane) {
        if (!g->live[lane]) continue;
        for (size_t i = 0; i < opened; i++, first += 8) store64(first, share[i][lane]);
        store64(correlations, g->row[ROW_INNER_CORRELATION][lane]);
        store64(correlations + 8, b[lane]);
        correlations += INNER_PAIR;
    }
    g->first = first;
    g->correlations = correlations;
}

/* The draft's sketch, where each report has a challenge of its own. */
static void sketch_inner(group *g) {
    const poplar_level_args *args = g->args;
    blocks values[CHUNK];
    vec r[CHUNK], share[3], verify_at = splat(RATE_WORDS);
    sponges verify;
    draw_masks(g, share);
    start_verify_rand(g, &verify);

    for (size_t span = 0; span < args->width; span += SPAN) {
        moments z;
        vec total[3];
        memset(&z, 0, sizeof z);
        for (size_t start = span; start < min_size(span + SPAN, args->width); start += CHUNK) {
            size_t n = min_size(CHUNK, args->width - start);
            sample_blocks(verify.state, &verify_at, n, r);
            draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
            sketch_values(g, start, n, values, r, &z);
        }
        moments_total(&z, total);
    UNROLL for (int i = 0; i < 3; i++) share[i] = add_signed(share[i], total[i], args->agg_id);
    }
    put_inner_shares(g, share, 3, g->row[ROW_INNER_CORRELATION + 1]);
}

#endif

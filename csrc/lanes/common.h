/* An inner level of one group under a common challenge, where no randomness is drawn for a report
 * and only two sums are needed: z, which is opened, and z* + z**, which is not. */
#ifndef POPLAR_LANES_COMMON_H
#define POPLAR_LANES_COMMON_H

#include "inner.h"
#include "weights.h"

/* One prefix's part of an inner level's challenge. */
typedef struct {
    weight r, square;
} prefix_weights;

_Static_assert(sizeof(prefix_weights) <= CHALLENGE_BYTES, "the challenge has room for these");

static void put_weights(uint8_t *challenge, size_t i, uint64_t r) {
    prefix_weights *all = (prefix_weights *)(void *)challenge;
    all[i] = (prefix_weights){weight_of(r), weight_of(f64_mul(r, r))};
}

/* Candidates handled together: those of one word of control bits. */
#define COMMON_CHUNK 64
/* Candidates between two reductions. Each adds two terms to `unopened`. */
#define COMMON_SPAN (WEIGHTED_TERMS / 2)
_Static_assert(COMMON_SPAN % COMMON_CHUNK == 0, "a span is whole chunks");

typedef struct {
    weighted_sum opened, unopened;
} common_sums;

/* Corrects the values of a chunk, and adds them to the sketch and to the live reports' votes. */
NOINLINE void sketch_chunk(const group *g, size_t start, size_t n, const blocks *values,
                           common_sums *z) {
    const prefix_weights *weights = (const void *)g->args->challenge;
    const blocks correction = {g->row[ROW_VALUES], g->row[ROW_VALUES + 1]};
    const nodes next = next_nodes(g);
    const vec live = g->live;
    vec controls = g->nodes.controls[start / 64];
    halves *sums = g->sums;
    common_sums in_registers = *z;
    prefetch(&next.controls[start / 64], sizeof(vec));
    for (size_t i = start; i < start + n; i++, values++, controls += controls) {
        halves vote = corrected(values->lo, correction.lo, controls);
        halves authenticator = corrected(values->hi, correction.hi, controls);
        prefetch(&next.seeds[i], sizeof(blocks));
        sums[i] = halves_add_if(sums[i], vote, live);
        weighted_add(&in_registers.opened, vote, &weights[i].r);
        weighted_add(&in_registers.unopened, vote, &weights[i].square);
        weighted_add(&in_registers.unopened, authenticator, &weights[i].r);
    }
    *z = in_registers;
}

static void sketch_inner_common(group *g) {
    const poplar_level_args *args = g->args;
    blocks values[COMMON_CHUNK];
    vec share[3];
    draw_masks(g, share);
    for (size_t span = 0; span < args->width; span += COMMON_SPAN) {
        size_t end = min_size(span + COMMON_SPAN, args->width);
        common_sums z = {{{{0}}}, {{{0}}}};
        for (size_t start = span; start < end; start += COMMON_CHUNK) {
            size_t n = min_size(COMMON_CHUNK, end - start);
            draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
            sketch_chunk(g, start, n, values, &z);
        }
        share[0] = add_signed(share[0], weighted_total(&z.opened), args->agg_id);
        share[1] = add_signed(share[1], weighted_total(&z.unopened), args->agg_id);
    }
    vec b = v64_sub(v64_sub(g->row[ROW_INNER_CORRELATION + 1], share[1]), share[2]);
    put_inner_shares(g, share, 1, b);
}

#endif

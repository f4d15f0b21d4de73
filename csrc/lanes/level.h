/* The level kernel: every group of a call walks to the level, and is evaluated there. */
#ifndef POPLAR_LANES_LEVEL_H
#define POPLAR_LANES_LEVEL_H

#include "common.h"
#include "inner.h"
#include "leaf.h"
#include "walk.h"

/* Absorbs, once for all groups, the part of each XOF's input that comes before the report's. */
static void start_xofs(group *g) {
    const poplar_scheme *scheme = g->scheme;
    poplar_xof_start(&g->verify_start, scheme, USAGE_VERIFY_RAND, g->args->verify_key,
                     POPLAR_VERIFY_KEY_SIZE);
    if (g->args->level < last_level(scheme)) return;
    usage value = g->args->mode == POPLAR_OPEN ? USAGE_MASK : USAGE_CONVERT;
    poplar_xof_start(&g->masks_start, scheme, USAGE_CORR_LEAF, NULL, CORR_SEED_SIZE);
    poplar_xof_start(&g->extend_start, scheme, USAGE_EXTEND, NULL, POPLAR_SEED_SIZE);
    poplar_xof_start(&g->value_start, scheme, value, NULL, POPLAR_SEED_SIZE);
}

_Static_assert(sizeof(halves) == sizeof(lazy_sum), "either can be an inner level's sum");

static element inner_total(const group *g, size_t i) {
    int common = g->args->mode == POPLAR_SKETCH && g->args->challenge;
    vec lanes =
        common ? halves_total(((halves *)g->sums)[i]) : lazy_total(((lazy_sum *)g->sums)[i]);
    u128 total = 0;
    EACH_LANE (lane) total += lanes[lane];
    return element_of(f64_reduce(total));
}

static void add_totals(const group *g, poplar_group field) {
    for (size_t i = 0; i < g->args->width; i++) {
        element total = field == POPLAR_FIELD64 ? inner_total(g, i) : leaf_total(g, i);
        total = element_negate_if(field, total, g->args->agg_id);
        element_put(field, g->args->sum, i,
                    element_add(field, element_get(field, g->args->sum, i), total));
    }
}

static void evaluate_level(const poplar_scheme *scheme, const poplar_level_args *args) {
    int leaf = args->level == last_level(scheme);
    size_t end = args->start + args->count;
    group g = {
        .scheme = scheme, .args = args, .first = args->first, .correlations = args->correlations};
    g.spare_nodes = (vec *)round_up((uintptr_t)args->scratch, 64);
    g.parents = (parent *)(g.spare_nodes + nodes_words(args->width + 1));
    g.sums = g.parents + most_parents(args->width);
    size_t sums_size = args->width * (leaf ? sizeof(leaf_sum) : sizeof(lazy_sum));
    size_t used = (size_t)((uint8_t *)g.sums - args->scratch) + sums_size;
    BOUND(used <= poplar_level_scratch_size(args->width));
    memset(g.sums, 0, sums_size);
    start_xofs(&g);

    for (g.start = args->start; g.start < end; g.start += LANES) {
        uint64_t any_live = 0;
        memcpy(&any_live, args->live + g.start, LANES);
        if (!any_live) continue;
        g.live = mask_of_bits(widen_bytes(args->live + g.start));
        g.head = (head *)(void *)(args->heads + g.start * POPLAR_HEAD_SIZE);
        /* A head is too far from the one before it for the hardware to fetch it ahead. */
        if (g.start + LANES < end) prefetch(g.head + 1, offsetof(head, root));
        /* Expanding the keys again is cheaper than fetching 352 bytes a report from memory. */
        aes_expand(&g.extend_keys, g.head->extend_key);
        aes_expand(&g.convert_keys, g.head->convert_key);
        walk(&g);
        if (args->mode == POPLAR_OPEN) {
            open_payloads(&g);
        } else if (leaf) {
            evaluate_leaves(&g);
        } else if (args->mode == POPLAR_SKETCH && args->challenge) {
            sketch_inner_common(&g);
        } else if (args->mode == POPLAR_SKETCH) {
            sketch_inner(&g);
        } else {
            sum_inner(&g);
        }
    }

    if (args->mode != POPLAR_OPEN) add_totals(&g, leaf ? POPLAR_FIELD255 : POPLAR_FIELD64);
    wipe(args->scratch, used);
}

#endif

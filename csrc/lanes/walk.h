/* Takes a group down the tree, along a plan. Each step is the paper's EvalNext on many nodes:
 *
 *   gather_...()      Convert's new seed, for the nodes that have children
 *   grow_children()   G and the correction word, which give each child's seed and control bit
 *
 * EvalNext's value y is needed only on the last level of the walk: see inner.h and leaf.h. */
#ifndef POPLAR_LANES_WALK_H
#define POPLAR_LANES_WALK_H

#include "group.h"
#include "hash.h"

/* Makes parents from the listed nodes, or with no list, from all of them. */
typedef struct {
    nodes from;
    const uint32_t *list;
    parent *parents;
} parent_step;

INLINE size_t listed(const parent_step *c, size_t i) { return c->list ? c->list[i] : i; }

INLINE blocks listed_seed(const parent_step *c, size_t i) { return c->from.seeds[listed(c, i)]; }

INLINE void put_parent(const parent_step *c, size_t i, blocks seed) {
    c->parents[i] = (parent){seed, control_of(c->from, listed(c, i))};
}

INLINE void gather(const group *g, parent_step c, size_t n, int convert) {
    if (convert) {
        HASH_EACH(&g->convert_keys, n, &c, listed_seed, put_parent);
    } else {
        for (size_t i = 0; i < n; i++) put_parent(&c, i, listed_seed(&c, i));
    }
}

NOINLINE void gather_walked(const group *g, size_t n, int convert) {
    gather(g, (parent_step){g->nodes, NULL, g->parents}, n, convert);
}

NOINLINE __attribute__((nonnull)) void gather_kept(const group *g, const uint32_t *list, size_t n,
                                                   int convert, parent *parents) {
    gather(g, (parent_step){kept_nodes(g), list, parents}, n, convert);
}

/* Poplar1's last level extends with TurboSHAKE. Siblings are adjacent, and share one call. */
NOINLINE void extend_leaves(const group *g, const uint32_t *children, blocks x[WAYS]) {
    sponges s;
    for (size_t way = 0; way < WAYS; way++) {
        if (way == 0 || children[way] / 2 != children[way - 1] / 2) {
            sponges_from(&s, &g->extend_start);
            absorb_blocks(&s, g->parents[children[way] / 2].seed);
            absorb_blocks(&s, g->head->nonce);
            finish(&s, DOMAIN_XOF);
            keccak(s.state);
        }
        size_t word = 2 * (children[way] % 2);
        x[way] = (blocks){s.state[word], s.state[word + 1]};
    }
}

/* What differs between left and right children. Only bit 0 of the correction counts. */
typedef struct {
    vec counter, control_correction;
} sibling;

typedef struct {
    const parent *parents;
    const uint32_t *list;
    const sibling *sides;
    blocks seed_correction;
    nodes to;
    vec controls; /* The latest children's control bits, with the newest in bit 0. */
} child_step;

INLINE blocks child_block(const child_step *c, size_t i) {
    blocks seed = c->parents[c->list[i] / 2].seed;
    return (blocks){seed.lo ^ c->sides[c->list[i] % 2].counter, seed.hi};
}

/* A hostile seed correction may have bit 0 set, so the control bit cannot ride in the seed. */
INLINE void put_child(child_step *c, size_t i, blocks x) {
    vec corrects = c->parents[c->list[i] / 2].control;
    vec control = x.lo ^ (corrects & c->sides[c->list[i] % 2].control_correction);
    c->to.seeds[i] = (blocks){(x.lo & ~UINT64_C(1)) ^ (corrects & c->seed_correction.lo),
                              x.hi ^ (corrects & c->seed_correction.hi)};
    c->controls = (c->controls + c->controls) | (control & 1);
    if (i % WAYS == WAYS - 1) c->to.controls[i / 64] = c->controls;
}

NOINLINE void grow_children(group *g, const uint32_t *list, size_t n, vec corrections,
                            int with_aes) {
    const sibling sides[2] = {{splat(0), corrections}, {splat(1), corrections >> 1}};
    child_step c = {g->parents, list, sides, {g->row[ROW_SEED], g->row[ROW_SEED + 1]},
                    g->nodes,   {0}};
    if (with_aes) {
        HASH_EACH(&g->extend_keys, n, &c, child_block, put_child);
    } else {
        for (size_t i = 0; i < n; i += WAYS) {
            blocks x[WAYS];
            extend_leaves(g, list + i, x);
            EACH_WAY (way) put_child(&c, i + way, x[way]);
        }
    }
    if (n % 64) c.to.controls[n / 64] <<= 64 - n % 64;
}

/* Points g->row at the group's part of a row, and returns where the next level's row starts. */
INLINE const uint8_t *enter_row(group *g, const uint8_t *row, uint32_t level, vec *corrections) {
    size_t size = 8 * row_words(g->scheme, level), capacity = g->args->capacity;
    g->row = (const row_vec *)(const void *)(row + size * g->start);
    *corrections = widen_bytes(row + size * capacity + g->start);
    return row + (size + 1) * capacity;
}

/* A group's corrections on one level lie far from those on the level before. */
INLINE void prefetch_row(const group *g, const uint8_t *row, uint32_t level) {
    size_t size = 8 * row_words(g->scheme, level);
    prefetch(row + size * g->start, sizeof(blocks));
    prefetch(row + size * g->args->capacity + g->start, 1);
}

/* Leaves g->nodes and g->row at the call's level. A step has read its parents before it writes a
 * child, so nodes are replaced in place. */
NOINLINE void walk(group *g) {
    const poplar_level_args *args = g->args;
    const poplar_scheme *scheme = g->scheme;
    const uint8_t *row = args->rows;
    const uint32_t *plan = args->plan;
    vec corrections;
    if (args->steps == 0) {
        g->nodes = kept_nodes(g);
        enter_row(g, row, args->level, &corrections);
    } else if (args->steps == args->level + 1) {
        g->nodes = nodes_at(g->spare_nodes, 1);
        EACH_WAY (way) g->nodes.seeds[way] = g->head->root;
        g->nodes.controls[0] = splat(args->agg_id) << 63;
    }

    for (uint32_t level = args->level + 1 - args->steps; level <= args->level; level++) {
        size_t walked = plan[PLAN_WALKED], kept = plan[PLAN_KEPT], width = plan[PLAN_CHILDREN];
        const uint32_t *children = plan + PLAN_LISTS + kept;
        int convert = level > 0 && scheme->kind != POPLAR_HISTOGRAM;
        int with_aes = level < last_level(scheme) || scheme->kind != POPLAR_POPLAR1;
        row = enter_row(g, row, level, &corrections);
        if (level < args->level) prefetch_row(g, row, level + 1);
        if (walked) gather_walked(g, walked, convert);
        if (kept) gather_kept(g, plan + PLAN_LISTS, kept, convert, g->parents + walked);
        int keep = args->nodes_out && level == args->keep_level;
        g->nodes = keep ? nodes_to_keep(g, g->start, width) : nodes_at(g->spare_nodes, width);
        grow_children(g, children, width, corrections, with_aes);
        plan = children + width;
    }
}

#endif

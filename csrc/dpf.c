/* The paper's DPF with public parameters (appendix D), with a bound leaf. */
#include "tree.h"

NOINLINE void gen(const poplar_point_params *params, poplar_group group, const uint8_t *alpha,
                  const uint8_t *beta, const uint8_t *keys, uint8_t *public_share) {
    tree t;
    xof streams[2];
    node nodes[2] = {{load_block(keys), 0}, {load_block(keys + POPLAR_SEED_SIZE), 1}};
    poplar_tree_init(&t, params, POPLAR_HISTOGRAM);
    for (uint32_t level = 0; level < params->bits; level++) {
        poplar_tree_gen_next(&t, level, prefix_bit(alpha, level), nodes, public_share);
    }
    for (int party = 0; party < 2; party++) {
        poplar_tree_bind(&t, group, alpha, nodes[party], &streams[party]);
    }
    poplar_tree_correct(streams, nodes[1].control, group, beta, params->value_len,
                        public_share + values_at(&t.scheme));
}

void poplar_dpf_gen(const poplar_point_params *params, poplar_group group, const uint8_t *alpha,
                    const uint8_t *beta, const uint8_t *keys, uint8_t *public_share) {
    gen(params, group, alpha, beta, keys, public_share);
    poplar_wipe_stack();
}

/* Points that walk down together, enough to fill the widest back end's AES pipeline. */
#define TOGETHER (WAYS * MAX_LANES)

NOINLINE void walk(const tree *t, node root, const uint8_t *public_share, const uint8_t *points,
                   size_t n, node *nodes) {
    size_t size = prefix_size(last_level(&t->scheme));
    block halves[TOGETHER];
    for (size_t i = 0; i < n; i++) nodes[i] = root;
    for (uint32_t level = 0; level < t->scheme.bits; level++) {
        block seed_correction = load_block(public_share + seed_correction_at(&t->scheme, level));
        uint64_t corrections = control_corrections(public_share, level);
        for (size_t i = 0; i < n; i++) {
            halves[i] = nodes[i].seed;
            halves[i].lo ^= prefix_bit(points + i * size, level);
        }
        t->scheme.backend->hash(&t->extend_key, halves, n);
        for (size_t i = 0; i < n; i++) {
            nodes[i] = tree_child(halves[i], nodes[i].control, seed_correction,
                                  corrections >> prefix_bit(points + i * size, level));
        }
    }
}

NOINLINE void evaluate(const poplar_point_params *params, poplar_group group, uint32_t agg_id,
                       const uint8_t *public_share, const uint8_t *key, const uint8_t *points,
                       size_t n, uint8_t *values) {
    tree t;
    xof x;
    node leaves[TOGETHER];
    size_t size = prefix_size(params->bits - 1);
    poplar_tree_init(&t, params, POPLAR_HISTOGRAM);
    for (size_t i = 0; i < n; i++) {
        if (i % TOGETHER == 0) {
            walk(&t, (node){load_block(key), agg_id}, public_share, points + i * size,
                 min_size(TOGETHER, n - i), leaves);
        }
        poplar_tree_bind(&t, group, points + i * size, leaves[i % TOGETHER], &x);
        poplar_tree_value(&x, leaves[i % TOGETHER].control, agg_id, group,
                          public_share + values_at(&t.scheme), params->value_len,
                          values + i * params->value_len * group);
    }
}

void poplar_dpf_eval(const poplar_point_params *params, poplar_group group, uint32_t agg_id,
                     const uint8_t *public_share, const uint8_t *key, const uint8_t *points,
                     size_t n, uint8_t *values) {
    evaluate(params, group, agg_id, public_share, key, points, n, values);
    poplar_wipe_stack();
}

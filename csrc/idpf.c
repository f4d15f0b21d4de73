/* The paper's Gen, EvalNext and EvalPrefix: the IDPF of the draft's section 8.3, for any value
 * length. */
#include "tree.h"

static poplar_group field_of(const tree *t, uint32_t level) {
    return level == last_level(&t->scheme) ? POPLAR_FIELD255 : POPLAR_FIELD64;
}

static size_t inner_size(const poplar_point_params *params, uint32_t levels) {
    return POPLAR_FIELD64 * params->value_len * levels;
}

NOINLINE void gen(const poplar_point_params *params, const uint8_t *alpha,
                  const uint8_t *beta_inner, const uint8_t *beta_leaf, const uint8_t *keys,
                  uint8_t *public_share) {
    tree t;
    xof streams[2];
    node nodes[2] = {{load_block(keys), 0}, {load_block(keys + POPLAR_SEED_SIZE), 1}};
    poplar_tree_init(&t, params, POPLAR_POPLAR1);
    for (uint32_t level = 0; level < params->bits; level++) {
        size_t at = inner_size(params, level);
        poplar_group field = field_of(&t, level);
        poplar_tree_gen_next(&t, level, prefix_bit(alpha, level), nodes, public_share);
        for (int party = 0; party < 2; party++) {
            poplar_tree_convert(&t, level, &nodes[party], &streams[party]);
        }
        poplar_tree_correct(streams, nodes[1].control, field,
                            field == POPLAR_FIELD64 ? beta_inner + at : beta_leaf,
                            params->value_len, public_share + values_at(&t.scheme) + at);
    }
}

void poplar_idpf_gen(const poplar_point_params *params, const uint8_t *alpha,
                     const uint8_t *beta_inner, const uint8_t *beta_leaf, const uint8_t *keys,
                     uint8_t *public_share) {
    gen(params, alpha, beta_inner, beta_leaf, keys, public_share);
    poplar_wipe_stack();
}

/* EvalNext. Moves to a child, and writes its value unless `value` is NULL. */
NOINLINE void eval_next(const tree *t, const poplar_point_params *params, uint32_t agg_id,
                        const uint8_t *public_share, uint32_t level, uint64_t bit, node *n,
                        uint8_t *value) {
    xof x;
    *n = poplar_tree_eval_next(t, public_share, level, bit, *n);
    poplar_tree_convert(t, level, n, &x);
    if (value) {
        const uint8_t *correction =
            public_share + values_at(&t->scheme) + inner_size(params, level);
        poplar_tree_value(&x, n->control, agg_id, field_of(t, level), correction, params->value_len,
                          value);
    }
}

void poplar_idpf_eval_next(const poplar_point_params *params, uint32_t agg_id,
                           const uint8_t *public_share, uint32_t level, uint32_t bit,
                           uint8_t *encoded, uint8_t *value) {
    tree t;
    node n = {load_block(encoded), encoded[POPLAR_SEED_SIZE]};
    poplar_tree_init(&t, params, POPLAR_POPLAR1);
    eval_next(&t, params, agg_id, public_share, level, bit, &n, value);
    memcpy(encoded, &n.seed, POPLAR_SEED_SIZE);
    encoded[POPLAR_SEED_SIZE] = (uint8_t)n.control;
    wipe(&n, sizeof n);
    poplar_wipe_stack();
}

void poplar_idpf_eval(const poplar_point_params *params, uint32_t agg_id,
                      const uint8_t *public_share, const uint8_t *key, uint32_t level,
                      const uint8_t *prefixes, size_t n, uint8_t *values) {
    tree t;
    node at;
    poplar_tree_init(&t, params, POPLAR_POPLAR1);
    for (size_t i = 0; i < n; i++) {
        const uint8_t *prefix = prefixes + i * prefix_size(level);
        uint8_t *value = values + i * params->value_len * field_of(&t, level);
        at = (node){load_block(key), agg_id};
        for (uint32_t l = 0; l <= level; l++) {
            eval_next(&t, params, agg_id, public_share, l, prefix_bit(prefix, l), &at,
                      l == level ? value : NULL);
        }
    }
    wipe(&at, sizeof at);
    poplar_wipe_stack();
}

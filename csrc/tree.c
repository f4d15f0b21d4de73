#include "tree.h"

#include "element.h"

void poplar_tree_init(tree *t, const poplar_point_params *params, poplar_kind kind) {
    const poplar_backend *backend = params->backend;
    t->scheme = (poplar_scheme){backend, kind, params->bits, 0, params->ctx, params->ctx_len};
    t->nonce = params->nonce;
    backend->expand_key(&t->extend_key, poplar_fixed_key(&t->scheme, USAGE_EXTEND, t->nonce));
    backend->expand_key(&t->convert_key, poplar_fixed_key(&t->scheme, USAGE_CONVERT, t->nonce));
}

/* The draft's current_xof(). Only Poplar1's last level leaves AES: a bound leaf needs no more. */
static void start_xof(const tree *t, uint32_t level, usage use, block seed, xof *x) {
    if (t->scheme.kind == POPLAR_POPLAR1 && level == last_level(&t->scheme)) {
        x->key = NULL;
        poplar_xof_start(&x->sponge, &t->scheme, use, &seed, sizeof seed);
        poplar_absorb(&x->sponge, t->nonce, POPLAR_NONCE_SIZE);
        poplar_finish(&x->sponge, DOMAIN_XOF);
    } else {
        const aes_key *key = use == USAGE_EXTEND ? &t->extend_key : &t->convert_key;
        poplar_xof_start_aes(x, t->scheme.backend, key, seed);
    }
}

/* The paper's G, and the draft's extend(). */
static void extend(const tree *t, uint32_t level, block seed, block halves[2]) {
    xof x;
    start_xof(t, level, USAGE_EXTEND, seed, &x);
    poplar_xof_next(&x, POPLAR_BYTES, 2 * sizeof(block), halves);
}

/* halves[side], with no address that depends on the side. */
static block choose(const block halves[2], uint64_t side) {
    uint64_t mask = mask_of(side);
    return (block){halves[0].lo ^ (mask & (halves[0].lo ^ halves[1].lo)),
                   halves[0].hi ^ (mask & (halves[0].hi ^ halves[1].hi))};
}

void poplar_tree_gen_next(const tree *t, uint32_t level, uint64_t bit, node nodes[2],
                          uint8_t *public_share) {
    const uint64_t keep = bit, lose = bit ^ 1;
    block halves[2][2]; /* By party and then by side: the paper's s || t, with t in bit 0. */
    for (int party = 0; party < 2; party++) extend(t, level, nodes[party].seed, halves[party]);

    /* s_CW makes the parties' seeds equal on the side that is lost. */
    block lose0 = choose(halves[0], lose), lose1 = choose(halves[1], lose);
    block seed_correction = {(lose0.lo ^ lose1.lo) & ~UINT64_C(1), lose0.hi ^ lose1.hi};
    /* t_CW makes their control bits equal there, and different on the side that is kept. */
    uint64_t left = (halves[0][0].lo ^ halves[1][0].lo ^ bit ^ 1) & 1;
    uint64_t right = (halves[0][1].lo ^ halves[1][1].lo ^ bit) & 1;
    memcpy(public_share + seed_correction_at(&t->scheme, level), &seed_correction, sizeof(block));
    put_control_corrections(public_share, level, left | right << 1);

    uint64_t keep_correction = left ^ (mask_of(keep) & (left ^ right));
    for (int party = 0; party < 2; party++) {
        nodes[party] = tree_child(choose(halves[party], keep), nodes[party].control,
                                  seed_correction, keep_correction);
    }
}

node poplar_tree_eval_next(const tree *t, const uint8_t *public_share, uint32_t level, uint64_t bit,
                           node parent) {
    block halves[2];
    extend(t, level, parent.seed, halves);
    return tree_child(halves[bit], parent.control,
                      load_block(public_share + seed_correction_at(&t->scheme, level)),
                      control_corrections(public_share, level) >> bit);
}

void poplar_tree_convert(const tree *t, uint32_t level, node *n, xof *x) {
    start_xof(t, level, USAGE_CONVERT, n->seed, x);
    poplar_xof_next(x, POPLAR_BYTES, sizeof(block), &n->seed);
}

void poplar_tree_bind(const tree *t, poplar_group group, const uint8_t *index, node leaf, xof *x) {
    uint32_t level = last_level(&t->scheme);
    uint8_t place[3] = {(uint8_t)leaf.control, (uint8_t)(level >> 8), (uint8_t)level};
    x->key = NULL;
    poplar_xof_start(&x->sponge, &t->scheme, group == POPLAR_BYTES ? USAGE_MASK : USAGE_CONVERT,
                     &leaf.seed, sizeof leaf.seed);
    poplar_absorb(&x->sponge, t->nonce, POPLAR_NONCE_SIZE);
    poplar_absorb(&x->sponge, place, sizeof place);
    poplar_absorb(&x->sponge, index, prefix_size(level));
    poplar_finish(&x->sponge, DOMAIN_XOF);
}

void poplar_tree_correct(xof streams[2], uint64_t control, poplar_group group, const uint8_t *beta,
                         size_t n, uint8_t *correction) {
    uint8_t drawn[2][512];
    while (n > 0) {
        size_t count = min_size(n, sizeof drawn[0] / group);
        for (int party = 0; party < 2; party++) {
            poplar_xof_next(&streams[party], group, count, drawn[party]);
        }
        if (group == POPLAR_BYTES) {
            for (size_t i = 0; i < count; i++) correction[i] = beta[i] ^ drawn[0][i] ^ drawn[1][i];
        } else {
            for (size_t i = 0; i < count; i++) {
                element e = element_get(group, beta, i);
                e = element_sub(group, e, element_get(group, drawn[0], i));
                e = element_add(group, e, element_get(group, drawn[1], i));
                element_put(group, correction, i, element_negate_if(group, e, control));
            }
        }
        beta += count * group;
        correction += count * group;
        n -= count;
    }
}

void poplar_tree_value(xof *x, uint64_t control, uint32_t agg_id, poplar_group group,
                       const uint8_t *correction, size_t n, uint8_t *value) {
    uint64_t mask = mask_of(control);
    poplar_xof_next(x, group, n, value);
    for (size_t i = 0; i < n; i++) {
        element e = element_add(group, element_get(group, value, i),
                                f255_and(element_get(group, correction, i), mask));
        element_put(group, value, i, element_negate_if(group, e, agg_id));
    }
}

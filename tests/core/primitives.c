/* Exercises the fields, the XOFs, the point functions and the sketch. */
#include "driver.h"

static const poplar_group groups[] = {POPLAR_FIELD64, POPLAR_FIELD255, POPLAR_BYTES};

static void exercise_field(poplar_group field) {
    size_t n = 1 + below(9), size = n * field;
    uint8_t *a = secret_elements(field, n), *b = secret_elements(field, n), *out = allocate(size);
    uint8_t *ok = allocate(1);
    CALL(*ok = (uint8_t)poplar_field_valid(field, a, n));
    record("field_valid", ok, 1);
    REQUIRE(*ok);
    CALL(poplar_field_add(field, a, b, n, out));
    record("field_add", out, size);
    CALL(poplar_field_sub(field, a, b, n, out));
    record("field_sub", out, size);
    CALL(poplar_field_inv(field, a, n, out));
    record("field_inv", out, size);
    CALL(poplar_field_mul(field, a, b, n, a));
    record("field_mul", a, size);
}

static void exercise_xofs(const poplar_backend *backend, poplar_group group) {
    size_t n = 1 + below(200), seed_len = 16 + below(240), dst_len = below(400);
    size_t binder_len = below(400);
    uint8_t *seed = secret_bytes(seed_len), *dst = public_bytes(dst_len);
    uint8_t *binder = public_bytes(binder_len), *out = allocate(n * group);
    CALL(poplar_turboshake128(seed, seed_len, 0x1f, out, n * group));
    record("turboshake128", out, n * group);
    CALL(poplar_xof_turboshake(seed, seed_len, dst, dst_len, binder, binder_len, group, n, out));
    record("xof_turboshake", out, n * group);
    CALL(poplar_xof_aes(backend, seed, dst, dst_len, binder, binder_len, group, n, out));
    record("xof_aes", out, n * group);
}

static void exercise_sketch(poplar_group field) {
    size_t n = 1 + below(9);
    uint8_t *a = secret_elements(field, 3 * n), *b = secret_elements(field, 3 * n);
    uint8_t *r = secret_elements(field, n), *masks = secret_elements(field, 3);
    uint8_t *out = allocate(3 * n * field);
    CALL(poplar_sketch_correlate(field, masks, a, out));
    record("sketch_correlate", out, 2 * field);
    CALL(poplar_sketch_first(field, a, b, r, n, masks, out));
    record("sketch_first", out, 3 * field);
    for (uint32_t agg_id = 0; agg_id < 2; agg_id++) {
        CALL(poplar_sketch_second(field, agg_id, a, b, n, out));
        record("sketch_second", out, n * field);
    }
    CALL(poplar_sketch_decide(field, a, b, n, out));
    record("sketch_decide", out, n);
}

typedef struct {
    poplar_point_params params;
    uint8_t *alpha, *secret_alpha, *keys;
    size_t tree_size; /* Of a public share's control bits and seeds. */
} point;

static point make_point(const poplar_backend *backend) {
    point p = {.params = {.backend = backend}};
    uint32_t bits = p.params.bits = 1 + (uint32_t)below(20);
    p.params.value_len = 1 + below(below(4) ? 3 : 70);
    p.params.ctx_len = below(200);
    p.params.ctx = public_bytes(p.params.ctx_len);
    p.params.nonce = public_bytes(POPLAR_NONCE_SIZE);
    p.keys = secret_bytes(2 * POPLAR_SEED_SIZE);
    p.alpha = public_bytes(packed_size(bits));
    clear_padding(p.alpha, 1, bits);
    p.secret_alpha = copy_of(p.alpha, packed_size(bits));
    vary(p.secret_alpha, packed_size(bits));
    clear_padding(p.secret_alpha, 1, bits);
    conceal(p.secret_alpha, packed_size(bits));
    p.tree_size = (bits + 3) / 4 + POPLAR_SEED_SIZE * bits;
    return p;
}

/* n points of `bits` bits, of which the first lies on the path to alpha. */
static uint8_t *make_points(const point *p, size_t n, size_t bits) {
    uint8_t *points = public_bytes(n * packed_size(bits));
    memcpy(points, p->alpha, packed_size(bits));
    clear_padding(points, n, bits);
    return points;
}

static void require_sum(poplar_group group, uint8_t *shares[2], const uint8_t *beta, size_t n) {
    if (variant != 0) return; /* The point has moved. */
    reveal_input(beta, n * group);
    if (group == POPLAR_BYTES) {
        for (size_t i = 0; i < n; i++) shares[0][i] ^= shares[1][i];
    } else {
        poplar_field_add(group, shares[0], shares[1], n, shares[0]);
    }
    REQUIRE(memcmp(shares[0], beta, n * group) == 0);
}

static void exercise_idpf(const poplar_backend *backend, bool honest) {
    point p = make_point(backend);
    size_t len = p.params.value_len, inner = len * (p.params.bits - 1), n = 1 + below(4);
    size_t size = p.tree_size + inner * POPLAR_FIELD64 + len * POPLAR_FIELD255;
    uint8_t *beta_inner = secret_elements(POPLAR_FIELD64, inner);
    uint8_t *beta_leaf = secret_elements(POPLAR_FIELD255, len), *share = allocate(size);
    CALL(poplar_idpf_gen(&p.params, p.secret_alpha, beta_inner, beta_leaf, p.keys, share));
    record("idpf_gen", share, size);
    if (!honest) memcpy(share, secret_bytes(p.tree_size), p.tree_size);
    conceal(share, size);

    uint8_t *nodes[2];
    for (uint8_t id = 0; id < 2; id++) {
        nodes[id] = allocate(POPLAR_SEED_SIZE + 1);
        memcpy(nodes[id], p.keys + id * POPLAR_SEED_SIZE, POPLAR_SEED_SIZE);
        nodes[id][POPLAR_SEED_SIZE] = id;
    }
    for (uint32_t level = 0; level < p.params.bits; level++) {
        bool leaf = level + 1 == p.params.bits;
        poplar_group field = leaf ? POPLAR_FIELD255 : POPLAR_FIELD64;
        uint8_t *values[2], *prefixes = make_points(&p, n, level + 1);
        uint32_t bit = bit_at(p.alpha, level);
        for (uint32_t id = 0; id < 2; id++) {
            values[id] = allocate(len * field);
            CALL(poplar_idpf_eval_next(&p.params, id, share, level, bit, nodes[id], values[id]));
            record("idpf_eval_next", values[id], len * field);
            if (!leaf && level != p.params.bits / 2) continue;
            uint8_t *all = allocate(n * len * field), *key = p.keys + id * POPLAR_SEED_SIZE;
            CALL(poplar_idpf_eval(&p.params, id, share, key, level, prefixes, n, all));
            record("idpf_eval", all, n * len * field);
            REQUIRE(memcmp(all, values[id], len * field) == 0);
        }
        const uint8_t *beta = leaf ? beta_leaf : beta_inner + level * len * field;
        if (honest) require_sum(field, values, beta, len);
    }
}

static void exercise_dpf(const poplar_backend *backend, poplar_group group, bool honest) {
    point p = make_point(backend);
    size_t len = p.params.value_len, n = 1 + below(70), size = p.tree_size + len * group;
    uint8_t *beta = secret_elements(group, len), *share = allocate(size);
    CALL(poplar_dpf_gen(&p.params, group, p.secret_alpha, beta, p.keys, share));
    record("dpf_gen", share, size);
    if (!honest) memcpy(share, secret_bytes(p.tree_size), p.tree_size);
    conceal(share, size);

    uint8_t *values[2], *points = make_points(&p, n, p.params.bits);
    for (uint32_t id = 0; id < 2; id++) {
        const uint8_t *key = p.keys + id * POPLAR_SEED_SIZE;
        values[id] = allocate(n * len * group);
        CALL(poplar_dpf_eval(&p.params, group, id, share, key, points, n, values[id]));
        record("dpf_eval", values[id], n * len * group);
    }
    if (honest) require_sum(group, values, beta, len);
}

void exercise_primitives(const poplar_backend *backend, bool honest) {
    exercise_idpf(backend, honest);
    for (size_t i = 0; i < COUNT(groups); i++) {
        exercise_xofs(backend, groups[i]);
        exercise_dpf(backend, groups[i], honest);
        if (groups[i] == POPLAR_BYTES) continue;
        exercise_field(groups[i]);
        exercise_sketch(groups[i]);
    }
}

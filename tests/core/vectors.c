/* Runs the test vectors, in the form that vectors.py gives them. */
#include "batch.h"

static const uint8_t *cursor, *end;
static size_t last_size; /* Of the field that was last read. */

static const uint8_t *next_field(void) {
    uint32_t size;
    REQUIRE(end - cursor >= 4);
    memcpy(&size, cursor, 4);
    REQUIRE((size_t)(end - cursor) - 4 >= size);
    cursor += 4 + (last_size = size);
    return cursor - size;
}

static uint8_t *take(void) {
    const uint8_t *field = next_field();
    return copy_of(field, last_size);
}

static uint32_t take_number(void) {
    uint32_t number;
    memcpy(&number, next_field(), 4);
    return number;
}

static void expect(const char *name, const uint8_t *output, size_t size) {
    const uint8_t *expected = next_field();
    if (size == last_size && memcmp(output, expected, size) == 0) return;
    printf(", %s", name);
    fail("differs from the vector");
}

static void run_xof(const poplar_backend *backend, bool aes) {
    const uint8_t *seed = take();
    size_t seed_len = last_size;
    const uint8_t *dst = take();
    size_t dst_len = last_size;
    const uint8_t *binder = take();
    size_t binder_len = last_size, n = take_number();
    uint8_t *out = allocate(n);
    if (aes) {
        poplar_xof_aes(backend, seed, dst, dst_len, binder, binder_len, POPLAR_BYTES, n, out);
    } else {
        poplar_xof_turboshake(seed, seed_len, dst, dst_len, binder, binder_len, POPLAR_BYTES, n,
                              out);
    }
    expect("stream", out, n);
}

static void run_idpf(const poplar_backend *backend) {
    poplar_point_params params = {.backend = backend, .bits = take_number()};
    params.value_len = take_number();
    params.ctx = take();
    params.ctx_len = last_size;
    params.nonce = take();
    const uint8_t *alpha = take(), *beta_inner = take(), *beta_leaf = take(), *keys = take();
    size_t size = take_number();
    uint8_t *share = allocate(size);
    poplar_idpf_gen(&params, alpha, beta_inner, beta_leaf, keys, share);
    expect("public share", share, size);
}

static void run_sharding(const poplar_scheme *scheme) {
    size_t n = take_number();
    const uint8_t *indices = take(), *nonces = take(), *rand = take();
    reports r = shard(scheme, n, indices, NULL, nonces, rand);
    expect("public shares", r.public_shares, n * poplar_public_share_size(scheme));
    for (size_t id = 0; id < 2; id++) {
        expect("input shares", r.input_shares[id], n * poplar_input_share_size(scheme));
    }
}

static void run_poplar1(const poplar_backend *backend) {
    poplar_scheme scheme = {.backend = backend, .kind = POPLAR_POPLAR1, .bits = take_number()};
    scheme.ctx = take();
    scheme.ctx_len = last_size;
    run_sharding(&scheme);

    const uint8_t *verify_key = take();
    candidates at = {.bits = take_number() + 1};
    at.width = take_number();
    at.prefixes = take();
    reports r = {.n = take_number()};
    r.nonces = take();
    r.public_shares = take();
    for (size_t id = 0; id < 2; id++) r.input_shares[id] = take();

    batch b = load(&scheme, &r, verify_key, at.width);
    outcome sketch = evaluate(&b, POPLAR_SKETCH, at, IN_PLACE);
    for (size_t id = 0; id < 2; id++) {
        expect("first round", sketch.first[id], 3 * r.n * sketch.group);
        expect("second round", sketch.second[id], r.n * sketch.group);
    }
    expect("rejections", sketch.failed, r.n);

    /* A report's output share is the sum when it alone is live. */
    for (size_t i = 0; i < r.n; i++) {
        for (size_t k = 0; k < r.n; k++) b.live[k] = k == i;
        outcome one = evaluate(&b, POPLAR_SUM, at, DISCARD);
        for (size_t id = 0; id < 2; id++) {
            if (sketch.failed[i]) {
                poplar_field_sub(one.group, sketch.sum[id], one.sum[id], at.width, sketch.sum[id]);
            } else {
                expect("output share", one.sum[id], one.sum_size);
            }
        }
    }
    for (size_t id = 0; id < 2; id++) expect("aggregate share", sketch.sum[id], sketch.sum_size);
}

void check_vectors(const poplar_backend *backend, const uint8_t *input, size_t size) {
    cursor = input;
    end = input + size;
    uint32_t files = take_number();
    for (uint32_t file = 0; file < files; file++) {
        const char *name = (const char *)next_field(), *kind = (const char *)next_field();
        begin_case(backend, name, file);
        if (strcmp(kind, "poplar1") == 0) {
            run_poplar1(backend);
        } else if (strcmp(kind, "idpf") == 0) {
            run_idpf(backend);
        } else {
            run_xof(backend, strcmp(kind, "aes") == 0);
        }
    }
    printf(", %" PRIu32 " vectors", files);
}

/* Exercises sharding and the level kernel, on a random walk down the tree. */
#include "batch.h"

/* Seven shapes, three kinds and two sorts of key meet in every way within 42 rounds. The widths lie
 * around the kernel's limits: 64 control bits to a word, 84 candidates to a chunk, and 1008 between
 * two reductions. Key generation works 32 levels at a time. */
static const struct {
    uint32_t bits;
    size_t reports, widest;
} shapes[] = {{12, 11, 65}, {34, 9, 5},    {1, 3, 2},    {13, 3, 1009},
              {65, 35, 21}, {257, 17, 85}, {14, 9, 2100}};

typedef struct {
    poplar_scheme scheme;
    size_t n;
    const uint8_t *target; /* The walk keeps to this string, and the clients' lie near it. */
    uint8_t *indices, *payloads;
} clients;

static void make_clients(clients *c) {
    size_t bits = c->scheme.bits, size = packed_size(bits);
    c->target = public_bytes(size);
    c->indices = allocate(c->n * size);
    for (size_t i = 0; i < c->n; i++) {
        size_t flipped = below(2 * bits);
        memcpy(c->indices + i * size, c->target, size);
        if (flipped < bits) c->indices[i * size + flipped / 8] ^= 0x80 >> flipped % 8;
    }
    vary(c->indices, c->n * size);
    clear_padding(c->indices, c->n, bits);
    c->payloads = secret_bytes(c->n * c->scheme.payload_size);
}

static void put_pairs(const poplar_scheme *scheme, uint8_t *out) {
    size_t inner = scheme->kind == POPLAR_HISTOGRAM ? 0 : 2 * (scheme->bits - 1);
    put_elements(POPLAR_FIELD64, out, inner);
    put_elements(POPLAR_FIELD255, out + inner * POPLAR_FIELD64, 2);
}

/* Replaces the corrections and correlations with any that are well formed. */
static void make_arbitrary(const poplar_scheme *scheme, reports *r) {
    size_t controls = (scheme->bits + 3) / 4, tree = controls + POPLAR_SEED_SIZE * scheme->bits;
    for (size_t i = 0; i < r->n; i++) {
        uint8_t *share = r->public_shares + i * poplar_public_share_size(scheme);
        memcpy(share, secret_bytes(tree), tree);
        share[controls - 1] &= 0xff >> 2 * (-scheme->bits % 4);
        put_pairs(scheme, share + tree);
        for (size_t id = 0; id < 2; id++) {
            uint8_t *input = r->input_shares[id] + i * poplar_input_share_size(scheme);
            put_pairs(scheme, input + POPLAR_SEED_SIZE + 32);
        }
    }
}

/* `width` of the children, or all if there are fewer. The target's is always among them. */
static candidates grow(candidates from, size_t width, const uint8_t *target) {
    size_t size = packed_size(from.bits + 1), left = 2 * from.width, n = 0;
    if (width > left) width = left;
    uint8_t *out = allocate(width * size), *child = allocate(size);
    size_t others = width - 1;
    left--;
    for (size_t i = 0; i < 2 * from.width; i++) {
        child[size - 1] = 0;
        memcpy(child, from.prefixes + i / 2 * packed_size(from.bits), packed_size(from.bits));
        child[size - 1] |= i % 2 << (7 - from.bits % 8);
        if (!same_start(child, target, from.bits + 1)) {
            if (below(left--) >= others) continue;
            others--;
        }
        memcpy(out + n++ * size, child, size);
    }
    return (candidates){from.bits + 1, width, out};
}

/* The two sums must open to the live clients' counts, or to the XOR of their payloads. */
static void require_exact(const clients *c, const batch *b, poplar_mode mode, candidates at,
                          const outcome *o) {
    size_t size = o->sum_size / at.width;
    uint8_t *opened = allocate(o->sum_size), *expected = allocate(size);
    if (mode == POPLAR_OPEN) {
        for (size_t i = 0; i < o->sum_size; i++) opened[i] = o->sum[0][i] ^ o->sum[1][i];
    } else {
        poplar_field_add(o->group, o->sum[0], o->sum[1], at.width, opened);
    }
    for (size_t p = 0; p < at.width; p++) {
        const uint8_t *prefix = at.prefixes + p * packed_size(at.bits);
        memset(expected, 0, size);
        for (size_t i = 0; i < c->n; i++) {
            const uint8_t *index = c->indices + i * packed_size(c->scheme.bits);
            if (!b->live[i] || !same_start(index, prefix, at.bits)) continue;
            if (mode == POPLAR_OPEN) {
                for (size_t k = 0; k < size; k++) expected[k] ^= c->payloads[i * size + k];
            } else {
                expected[0]++;
            }
        }
        REQUIRE(memcmp(opened + p * size, expected, size) == 0);
    }
    for (size_t i = 0; mode == POPLAR_SKETCH && i < o->live; i++) REQUIRE(!o->failed[i]);
}

/* Drops a report, or the whole unit that it is in. The last report stays. */
static void drop_reports(batch *b, size_t n) {
    size_t chosen = below(n), span = below(4) ? 1 : POPLAR_BLOCK_UNIT;
    for (size_t i = 0; i + 1 < n; i++) b->live[i] &= i / span != chosen / span;
}

static void descend(const clients *c, batch *b, size_t widest, bool honest) {
    uint32_t bits = c->scheme.bits;
    candidates at = {0, 1, c->target};
    while (at.bits < bits) {
        /* The last inner level and the leaves are always evaluated, at full width. */
        bool late = at.bits + 4 >= bits, leaf = at.bits + 1 == bits;
        at = grow(at, late ? widest : widest - below(widest / 2), c->target);
        if (c->scheme.kind == POPLAR_HISTOGRAM ? !leaf : at.bits + 1 < bits && below(bits) >= 5) {
            continue;
        }
        if (below(2)) drop_reports(b, c->n);
        b->seed = below(2) ? public_bytes(POPLAR_CHALLENGE_SEED_SIZE) : NULL;
        keeping keep = below(2) ? IN_PLACE : below(2) ? ELSEWHERE : DISCARD;
        poplar_mode modes[] = {POPLAR_SKETCH, POPLAR_SUM, POPLAR_OPEN};
        for (size_t i = 0; i < (leaf && c->scheme.payload_size ? 3 : 2); i++) {
            outcome o = evaluate(b, modes[i], at, i == 0 ? keep : DISCARD);
            if (honest) require_exact(c, b, modes[i], at, &o);
        }
    }
}

void exercise_reports(const poplar_backend *backend, unsigned round, bool honest) {
    size_t shape = round % COUNT(shapes);
    clients c = {.scheme = {backend, (poplar_kind)(round % 3), shapes[shape].bits, 0, NULL, 0},
                 .n = shapes[shape].reports};
    if (c.scheme.kind == POPLAR_PAYLOAD) c.scheme.payload_size = 1 + below(shape % 3 ? 600 : 40);
    c.scheme.ctx_len = below(340); /* So that each input meets a sponge block's end anywhere. */
    c.scheme.ctx = public_bytes(c.scheme.ctx_len);
    REQUIRE(poplar_vdaf_id(&c.scheme) == (round % 3 ? 0xffff0000 + round % 3 : 6));
    make_clients(&c);

    const uint8_t *nonces = public_bytes(c.n * POPLAR_NONCE_SIZE);
    const uint8_t *rand = secret_bytes(c.n * POPLAR_RAND_SIZE);
    reports r = shard(&c.scheme, c.n, c.indices, c.payloads, nonces, rand);
    if (!honest) make_arbitrary(&c.scheme, &r);
    batch b = load(&c.scheme, &r, secret_bytes(POPLAR_VERIFY_KEY_SIZE), shapes[shape].widest);
    descend(&c, &b, shapes[shape].widest, honest);
}

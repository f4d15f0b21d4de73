/* libFuzzer's target for the C core: any bytes as reports, checked, packed and evaluated on two
 * levels. Every buffer has exactly the size that poplar.h asks for, so that ASan sees any overrun,
 * and every back end must give the same bytes. */
#define _POSIX_C_SOURCE 200112L
#undef NDEBUG
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "poplar.h"

enum { MAX_BITS = 40, PREFIX_SIZE = MAX_BITS / 8, MAX_WIDTH = 12, MAX_REPORTS = 17 };

static const uint8_t *input, *input_end;
static void *held[256];
static size_t holding;

/* Zeros follow the input, so a short one is a well-formed report. */
static uint8_t next(void) { return input < input_end ? *input++ : 0; }

static void *allocate(size_t size) {
    assert(holding < sizeof held / sizeof *held);
    assert(posix_memalign(&held[holding], 64, size) == 0);
    return memset(held[holding++], 0, size);
}

static void free_all(void) {
    while (holding) free(held[--holding]);
}

static uint8_t *take(size_t size) {
    uint8_t *bytes = allocate(size);
    for (size_t i = 0; i < size; i++) bytes[i] = next();
    return bytes;
}

static int below_modulus(const uint8_t *element, size_t size) {
    for (size_t i = size; i--;) {
        int limit = size == 8 ? (i > 3 ? 255 : i == 0) : i == 31 ? 0x7f : i ? 255 : 0xed;
        if (element[i] != limit) return element[i] < limit;
    }
    return 0;
}

static int pairs_in_range(const uint8_t *pairs, size_t inner) {
    for (size_t i = 0; i < 2 * inner; i++, pairs += 8) {
        if (!below_modulus(pairs, 8)) return 0;
    }
    return below_modulus(pairs, 32) && below_modulus(pairs + 32, 32);
}

/* The draft's section 8.2.6, said plainly. */
static int well_formed(const poplar_scheme *s, const uint8_t *public_share, const uint8_t *share) {
    size_t controls = (s->bits + 3) / 4, inner = s->kind == POPLAR_HISTOGRAM ? 0 : s->bits - 1;
    for (size_t bit = 2 * s->bits; bit < 8 * controls; bit++) {
        if (public_share[bit / 8] >> bit % 8 & 1) return 0;
    }
    return pairs_in_range(public_share + controls + 16 * s->bits, inner) &&
           pairs_in_range(share + 16 + 32, inner);
}

static int ascending(const void *a, const void *b) {
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* Sets the candidates to the distinct prefixes of n sorted paths, and plans the walk to them.
 * `nodes` has each path's position among the kept nodes of `kept_bits` bits, and gets that among
 * these. */
static void aim(poplar_level_args *args, const uint64_t *paths, size_t n, uint32_t kept_bits,
                uint32_t *nodes) {
    args->steps = args->level + 1 - kept_bits;
    uint8_t packed[MAX_WIDTH * PREFIX_SIZE];
    uint32_t ancestors[MAX_WIDTH];
    size_t size = args->level / 8 + 1, width = 0;
    uint64_t mask = ~UINT64_C(0) << (63 - args->level);
    for (size_t i = 0; i < n; i++) {
        if (i == 0 || ((paths[i] ^ paths[i - 1]) & mask)) {
            for (size_t b = 0; b < size; b++) {
                packed[width * size + b] = (uint8_t)((paths[i] & mask) >> (56 - 8 * b));
            }
            ancestors[width++] = nodes[i];
            if (nodes[i] == POPLAR_FROM_ROOT) args->steps = args->level + 1;
        }
        nodes[i] = (uint32_t)width - 1;
    }
    const uint8_t *prefixes = memcpy(allocate(width * size), packed, width * size);
    uint32_t *shared = allocate(4 * width), level = args->level;
    size_t length = poplar_plan_var(prefixes, width, level, kept_bits, ancestors, shared, NULL);
    uint32_t *plan = allocate(4 * length);
    assert(poplar_plan_var(prefixes, width, level, kept_bits, ancestors, shared, plan) == length);
    args->width = width, args->prefixes = prefixes, args->plan = plan;
}

static uint64_t absorb(uint64_t digest, const uint8_t *bytes, size_t size) {
    for (size_t i = 0; i < size; i++) digest = (digest ^ bytes[i]) * UINT64_C(0x100000001b3);
    return digest;
}

static uint64_t evaluate(const poplar_scheme *scheme, poplar_level_args *args, size_t live) {
    int opening = args->mode == POPLAR_OPEN;
    poplar_group field = args->level == scheme->bits - 1 ? POPLAR_FIELD255 : POPLAR_FIELD64;
    size_t sum_size = args->width * (opening ? scheme->payload_size : field);
    size_t sketched = args->mode == POPLAR_SKETCH ? live : 0;
    size_t opened = (args->challenge ? 1 : 3) * sketched;
    args->scratch = allocate(poplar_level_scratch_size(args->width));
    args->sum = allocate(sum_size);
    args->first = allocate(opened * field);
    args->correlations = allocate(2 * sketched * field);
    poplar_level(scheme, args);
    assert(opening || poplar_field_valid(field, args->sum, args->width));
    assert(poplar_field_valid(field, args->first, opened));
    assert(poplar_field_valid(field, args->correlations, 2 * sketched));
    uint64_t digest = absorb(absorb(1, args->sum, sum_size), args->first, opened * field);
    return absorb(digest, args->correlations, 2 * sketched * field);
}

/* A digest of all that one back end computes from the input. */
static uint64_t run(const poplar_backend *backend) {
    poplar_scheme scheme = {.backend = backend, .kind = next() % 3};
    scheme.bits = 1 + next() % MAX_BITS;
    scheme.payload_size = scheme.kind == POPLAR_PAYLOAD ? 1 + next() : 0;
    scheme.ctx_len = next();
    scheme.ctx = allocate(scheme.ctx_len);
    uint32_t agg_id = next() & 1, last = scheme.bits - 1, stop = next() % scheme.bits;
    size_t n = 1 + next() % MAX_REPORTS, width = 1 + next() % MAX_WIDTH, alive = 0;
    size_t capacity = (n + POPLAR_BLOCK_UNIT - 1) / POPLAR_BLOCK_UNIT * POPLAR_BLOCK_UNIT;
    uint8_t *live = allocate(capacity), dead = next();
    uint64_t paths[MAX_WIDTH] = {0};
    for (size_t i = 0; i < width * PREFIX_SIZE; i++) {
        paths[i / PREFIX_SIZE] |= (uint64_t)next() << (56 - 8 * (i % PREFIX_SIZE));
    }
    qsort(paths, width, sizeof *paths, ascending);

    size_t public_size = poplar_public_share_size(&scheme), size = poplar_input_share_size(&scheme);
    uint8_t *shares = take(n * size), *publics = take(n * public_size), *ok = allocate(n);
    uint8_t *payloads = allocate(capacity * scheme.payload_size);
    poplar_well_formed(&scheme, n, publics, shares, ok);
    for (size_t i = 0; i < n; i++) {
        uint8_t *public_share = publics + i * public_size, *share = shares + i * size;
        assert(ok[i] == well_formed(&scheme, public_share, share));
        if (!ok[i]) memset(public_share, 0, public_size), memset(share, 0, size);
        memcpy(payloads + i * scheme.payload_size, public_share + public_size - scheme.payload_size,
               scheme.payload_size);
        alive += live[i] = !(dead >> i % 8 & 1);
    }
    uint8_t *heads = allocate(capacity * POPLAR_HEAD_SIZE);
    uint8_t *rows = allocate(capacity * poplar_row_offset(&scheme, scheme.bits));
    poplar_pack(&scheme, agg_id, n, capacity, take(n * POPLAR_NONCE_SIZE), publics, shares, heads,
                rows);

    poplar_level_args args = {
        .mode = POPLAR_SKETCH, .agg_id = agg_id, .live = live, .heads = heads};
    args.verify_key = take(POPLAR_VERIFY_KEY_SIZE);
    args.capacity = args.count = capacity;
    /* One bit for each kept node that is passed over, and one that asks for a common challenge. */
    uint8_t forgotten = next(), common = next() & 1;
    const uint8_t *seed = take(POPLAR_CHALLENGE_SEED_SIZE);
    uint32_t nodes[MAX_WIDTH] = {0}, from = 0;
    uint64_t digest = 0;
    if (scheme.kind == POPLAR_HISTOGRAM) stop = last;
    for (; from <= last; from = stop + 1, stop = last) {
        args.nodes_in = args.nodes_out, args.width_in = args.width,
        args.spacing_in = args.spacing_out;
        args.level = args.keep_level = stop, args.unsketched = stop - from;
        for (size_t i = 0; i < width; i++) {
            if (from == 0 || forgotten >> nodes[i] % 8 & 1) nodes[i] = POPLAR_FROM_ROOT;
        }
        aim(&args, paths, width, from, nodes);
        args.rows = rows + capacity * poplar_row_offset(&scheme, stop + 1 - args.steps);
        if (common) {
            uint8_t *challenge = allocate(poplar_challenge_size(args.width));
            poplar_challenge(&scheme, args.verify_key, seed, stop, args.width, challenge);
            args.challenge = challenge;
        }
        args.spacing_out = poplar_nodes_size(args.width);
        args.nodes_out = stop < last ? allocate(capacity * args.spacing_out) : NULL;
        digest ^= evaluate(&scheme, &args, alive);
    }
    if (scheme.kind == POPLAR_PAYLOAD) {
        args.mode = POPLAR_OPEN, args.payloads = payloads;
        digest ^= evaluate(&scheme, &args, alive);
    }
    free_all();
    return digest;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    uint64_t expected = 0;
    for (size_t i = 0; poplar_backend_at(i); i++) {
        input = data, input_end = data + size;
        uint64_t digest = run(poplar_backend_at(i));
        assert(i == 0 || digest == expected);
        expected = digest;
    }
    return 0;
}

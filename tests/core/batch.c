#include "batch.h"

reports shard(const poplar_scheme *scheme, size_t n, const uint8_t *indices,
              const uint8_t *payloads, const uint8_t *nonces, const uint8_t *rand) {
    size_t public_size = n * poplar_public_share_size(scheme);
    size_t input_size = n * poplar_input_share_size(scheme);
    size_t scratch_size = poplar_shard_scratch_size(scheme, n);
    uint8_t *public_shares = allocate(public_size), *scratch = allocate_words(scratch_size);
    uint8_t *leader = allocate(input_size), *helper = allocate(input_size);
    conceal(indices, n * packed_size(scheme->bits));
    conceal(payloads, n * scheme->payload_size);
    conceal(rand, n * POPLAR_RAND_SIZE);
    CALL(poplar_shard(scheme, n, indices, payloads, nonces, rand, public_shares, leader, helper,
                      scratch));
    require_wiped(scratch, scratch_size);
    record("public shares", public_shares, public_size);
    record("leader's input shares", leader, input_size);
    record("helper's input shares", helper, input_size);
    reveal_input(indices, n * packed_size(scheme->bits));
    reveal_input(payloads, n * scheme->payload_size);
    return (reports){n, nonces, public_shares, {leader, helper}};
}

batch load(const poplar_scheme *scheme, const reports *r, const uint8_t *verify_key,
           size_t widest) {
    size_t units = (r->n + POPLAR_BLOCK_UNIT - 1) / POPLAR_BLOCK_UNIT + below(2);
    size_t public_size = poplar_public_share_size(scheme), payload = scheme->payload_size;
    batch b = {.scheme = scheme, .verify_key = verify_key, .capacity = units * POPLAR_BLOCK_UNIT};
    conceal(verify_key, POPLAR_VERIFY_KEY_SIZE);
    conceal(r->public_shares, r->n * public_size);
    b.spacing = poplar_nodes_size(widest);
    b.live = allocate(b.capacity);
    b.payloads = allocate(b.capacity * payload);
    for (size_t i = 0; i < b.capacity; i++) b.live[i] = i < r->n;
    for (size_t i = 0; i < r->n; i++) {
        memcpy(b.payloads + i * payload, r->public_shares + (i + 1) * public_size - payload,
               payload);
    }
    for (uint32_t id = 0; id < 2; id++) {
        uint8_t *ok = allocate(r->n);
        conceal(r->input_shares[id], r->n * poplar_input_share_size(scheme));
        CALL(poplar_well_formed(scheme, r->n, r->public_shares, r->input_shares[id], ok));
        record("well_formed", ok, r->n);
        for (size_t i = 0; i < r->n; i++) REQUIRE(ok[i] == 1);
        b.heads[id] = allocate_lines(b.capacity * POPLAR_HEAD_SIZE);
        b.rows[id] = allocate_words(b.capacity * poplar_row_offset(scheme, scheme->bits));
        b.nodes[id] = allocate_lines(b.capacity * b.spacing);
        CALL(poplar_pack(scheme, id, r->n, b.capacity, r->nonces, r->public_shares,
                         r->input_shares[id], b.heads[id], b.rows[id]));
    }
    return b;
}

/* Sets the plan and its steps. Now and then, all that descends from a kept node starts from the
 * root all the same. */
static void plan_walk(poplar_level_args *args, candidates from, candidates to) {
    uint32_t *ancestors = allocate_words(4 * to.width), *shared = allocate_words(4 * to.width);
    size_t forgotten = below(3) ? 0 : 1 + below(4);
    uint32_t at = 0;
    for (size_t i = 0; i < to.width; i++) {
        const uint8_t *prefix = to.prefixes + i * packed_size(to.bits);
        while (from.bits &&
               !same_start(from.prefixes + at * packed_size(from.bits), prefix, from.bits)) {
            REQUIRE(++at < from.width);
        }
        ancestors[i] = from.bits && !(forgotten && at % forgotten == 0) ? at : POPLAR_FROM_ROOT;
        if (ancestors[i] == POPLAR_FROM_ROOT) args->steps = to.bits;
    }
    size_t length =
        poplar_plan_var(to.prefixes, to.width, args->level, from.bits, ancestors, shared, NULL);
    uint32_t *plan = allocate_words(4 * length);
    poplar_plan_var(to.prefixes, to.width, args->level, from.bits, ancestors, shared, plan);
    args->plan = plan;
}

/* The distinct ancestors of `at` that have `bits` bits. */
static candidates ancestors_of(candidates at, uint32_t bits) {
    size_t size = packed_size(bits), n = 0;
    uint8_t *out = allocate(at.width * size);
    for (size_t i = 0; i < at.width; i++) {
        const uint8_t *prefix = at.prefixes + i * packed_size(at.bits);
        if (n == 0 || !same_start(out + (n - 1) * size, prefix, bits)) {
            memcpy(out + n++ * size, prefix, size);
        }
    }
    clear_padding(out, n, bits);
    return (candidates){bits, n, out};
}

static size_t opened(const batch *b) { return b->seed ? 1 : 3; }

static size_t count_live(const batch *b, size_t end) {
    size_t live = 0;
    for (size_t i = 0; i < end; i++) live += b->live[i];
    return live;
}

/* Covers the block in calls of random lengths, as threads would. */
static void run_calls(const batch *b, poplar_level_args args, const outcome *o,
                      uint8_t *correlations) {
    size_t scratch_size = poplar_level_scratch_size(args.width);
    args.scratch = allocate_words(scratch_size);
    for (args.start = 0; args.start < b->capacity; args.start += args.count) {
        args.count =
            POPLAR_BLOCK_UNIT * (1 + below((b->capacity - args.start) / POPLAR_BLOCK_UNIT));
        if (args.mode == POPLAR_SKETCH) {
            args.first = o->first[args.agg_id] + opened(b) * o->group * count_live(b, args.start);
            args.correlations = correlations + 2 * o->group * count_live(b, args.start);
        }
        CALL(poplar_level(b->scheme, &args));
        if (args.nodes_in) args.nodes_in += args.count * args.spacing_in;
        if (args.nodes_out) args.nodes_out += args.count * args.spacing_out;
    }
    require_wiped(args.scratch, scratch_size);
}

static void finish_sketch(const batch *b, outcome *o, uint8_t *correlations[2]) {
    size_t size = o->live * o->group;
    uint8_t *messages = allocate(3 * size);
    if (!b->seed) poplar_field_add(o->group, o->first[0], o->first[1], 3 * o->live, messages);
    for (uint32_t id = 0; id < 2; id++) {
        o->second[id] = allocate(size);
        if (b->seed) {
            CALL(poplar_sketch_second_common(o->group, id, o->first[id], o->first[1 - id],
                                             correlations[id], o->live, o->second[id]));
        } else {
            poplar_sketch_second(o->group, id, messages, correlations[id], o->live, o->second[id]);
        }
    }
    o->failed = allocate(o->live);
    poplar_sketch_decide(o->group, o->second[0], o->second[1], o->live, o->failed);
    for (uint32_t id = 0; id < 2; id++) {
        record("first round", o->first[id], opened(b) * size);
        record("second round", o->second[id], size);
    }
    record("failed", o->failed, o->live);
}

outcome evaluate(batch *b, poplar_mode mode, candidates to, keeping keep) {
    const poplar_scheme *scheme = b->scheme;
    outcome o = {.group = to.bits == scheme->bits ? POPLAR_FIELD255 : POPLAR_FIELD64,
                 .live = count_live(b, b->capacity)};
    o.sum_size = to.width * (mode == POPLAR_OPEN ? scheme->payload_size : o.group);
    poplar_level_args args = {.mode = mode,
                              .verify_key = b->verify_key,
                              .level = to.bits - 1,
                              .width = to.width,
                              .prefixes = to.prefixes,
                              .steps = to.bits - b->kept.bits,
                              .capacity = b->capacity,
                              .live = b->live,
                              .payloads = b->payloads,
                              .width_in = b->kept.width,
                              .spacing_in = b->spacing,
                              .spacing_out = b->spacing + (keep == ELSEWHERE ? 8 : 0)};
    if (args.steps) plan_walk(&args, b->kept, to);
    if (mode == POPLAR_SKETCH) args.unsketched = args.level - b->sketched_bits;
    if (mode == POPLAR_SKETCH && b->seed) {
        uint8_t *challenge = allocate_words(poplar_challenge_size(to.width));
        CALL(poplar_challenge(scheme, b->verify_key, b->seed, args.level, to.width, challenge));
        args.challenge = challenge;
    }
    candidates kept = to;
    if (keep != DISCARD && to.bits < scheme->bits && below(2)) {
        kept = ancestors_of(to, to.bits - (uint32_t)below(to.bits - b->kept.bits));
    }
    args.keep_level = kept.bits - 1;
    size_t rows_at =
        b->capacity * poplar_row_offset(scheme, to.bits - (args.steps ? args.steps : 1));

    uint8_t *correlations[2];
    for (uint32_t id = args.agg_id = 0; id < 2; args.agg_id = ++id) {
        args.heads = b->heads[id];
        args.rows = b->rows[id] + rows_at;
        args.nodes_in = b->kept.bits ? b->nodes[id] : NULL;
        if (keep == ELSEWHERE) b->nodes[id] = allocate_lines(b->capacity * args.spacing_out);
        args.nodes_out = keep == DISCARD ? NULL : b->nodes[id];
        args.sum = o.sum[id] = memset(allocate(o.sum_size), 0, o.sum_size);
        o.first[id] = allocate(opened(b) * o.live * o.group);
        correlations[id] = allocate(2 * o.live * o.group);
        run_calls(b, args, &o, correlations[id]);
        if (o.live) record("sum", o.sum[id], o.sum_size);
        reveal_input(o.sum[id], o.sum_size);
    }
    b->spacing = args.spacing_out;
    if (keep != DISCARD) b->kept = kept;
    if (mode == POPLAR_SKETCH) {
        b->sketched_bits = to.bits;
        finish_sketch(b, &o, correlations);
    }
    return o;
}

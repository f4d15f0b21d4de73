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
    b.stride = poplar_nodes_size(widest);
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
        b.nodes[id] = allocate_lines(b.capacity * b.stride);
        CALL(poplar_pack(scheme, id, r->n, b.capacity, r->nonces, r->public_shares,
                         r->input_shares[id], b.heads[id], b.rows[id]));
    }
    return b;
}

static const uint32_t *plan_walk(candidates from, candidates to) {
    uint32_t *ancestors = allocate_words(4 * to.width), *shared = allocate_words(4 * to.width);
    uint32_t level = to.bits - 1, steps = to.bits - from.bits, at = 0;
    for (size_t i = 0; i < to.width; i++) {
        const uint8_t *prefix = to.prefixes + i * packed_size(to.bits);
        while (from.bits &&
               !same_start(from.prefixes + at * packed_size(from.bits), prefix, from.bits)) {
            REQUIRE(++at < from.width);
        }
        ancestors[i] = at;
    }
    size_t length = poplar_plan_var(to.prefixes, to.width, level, steps, ancestors, shared, NULL);
    uint32_t *plan = allocate_words(4 * length);
    poplar_plan_var(to.prefixes, to.width, level, steps, ancestors, shared, plan);
    return plan;
}

static size_t count_live(const batch *b, size_t end) {
    size_t live = 0;
    for (size_t i = 0; i < end; i++) live += b->live[i];
    return live;
}

/* Covers the block in calls of random lengths, as threads would. */
static void run_job(const batch *b, poplar_level_job job, const outcome *o, uint8_t *correlations) {
    size_t scratch_size = poplar_level_scratch_size(job.width);
    job.scratch = allocate_words(scratch_size);
    for (job.start = 0; job.start < b->capacity; job.start += job.count) {
        job.count = POPLAR_BLOCK_UNIT * (1 + below((b->capacity - job.start) / POPLAR_BLOCK_UNIT));
        if (job.task == POPLAR_SKETCH) {
            job.first = o->first[job.agg_id] + 3 * o->group * count_live(b, job.start);
            job.correlations = correlations + 2 * o->group * count_live(b, job.start);
        }
        CALL(poplar_level(b->scheme, &job));
    }
    require_wiped(job.scratch, scratch_size);
}

static void finish_sketch(outcome *o, uint8_t *correlations[2]) {
    size_t size = o->live * o->group;
    uint8_t *messages = allocate(3 * size);
    poplar_field_add(o->group, o->first[0], o->first[1], 3 * o->live, messages);
    for (uint32_t id = 0; id < 2; id++) {
        o->second[id] = allocate(size);
        poplar_sketch_second(o->group, id, messages, correlations[id], o->live, o->second[id]);
    }
    o->failed = allocate(o->live);
    poplar_sketch_decide(o->group, o->second[0], o->second[1], o->live, o->failed);
    for (uint32_t id = 0; id < 2; id++) {
        record("first round", o->first[id], 3 * size);
        record("second round", o->second[id], size);
    }
    record("failed", o->failed, o->live);
}

outcome evaluate(batch *b, poplar_task task, candidates to, keeping keep) {
    const poplar_scheme *scheme = b->scheme;
    outcome o = {.group = to.bits == scheme->bits ? POPLAR_FIELD255 : POPLAR_FIELD64,
                 .live = count_live(b, b->capacity)};
    o.sum_size = to.width * (task == POPLAR_OPEN ? scheme->payload_size : o.group);
    poplar_level_job job = {.task = task,
                            .verify_key = b->verify_key,
                            .level = to.bits - 1,
                            .width = to.width,
                            .prefixes = to.prefixes,
                            .steps = to.bits - b->kept.bits,
                            .capacity = b->capacity,
                            .live = b->live,
                            .payloads = b->payloads,
                            .width_in = b->kept.width,
                            .stride_in = b->stride,
                            .stride_out = b->stride + (keep == ELSEWHERE ? 8 : 0)};
    if (job.steps) job.plan = plan_walk(b->kept, to);
    if (task == POPLAR_SKETCH) job.unsketched = job.level - b->sketched_bits;
    size_t rows_at = b->capacity * poplar_row_offset(scheme, job.steps ? b->kept.bits : job.level);

    uint8_t *correlations[2];
    for (uint32_t id = job.agg_id = 0; id < 2; job.agg_id = ++id) {
        job.heads = b->heads[id];
        job.rows = b->rows[id] + rows_at;
        job.nodes_in = b->kept.bits ? b->nodes[id] : NULL;
        if (keep == ELSEWHERE) b->nodes[id] = allocate_lines(b->capacity * job.stride_out);
        job.nodes_out = keep == DISCARD ? NULL : b->nodes[id];
        job.sum = o.sum[id] = memset(allocate(o.sum_size), 0, o.sum_size);
        o.first[id] = allocate(3 * o.live * o.group);
        correlations[id] = allocate(2 * o.live * o.group);
        run_job(b, job, &o, correlations[id]);
        if (o.live) record("sum", o.sum[id], o.sum_size);
        reveal_input(o.sum[id], o.sum_size);
    }
    b->stride = job.stride_out;
    if (keep != DISCARD) b->kept = to;
    if (task == POPLAR_SKETCH) {
        b->sketched_bits = to.bits;
        finish_sketch(&o, correlations);
    }
    return o;
}

/* Sharding (draft, section 8.2.1), a few reports at a time.
 *
 * Most of the work is three long TurboSHAKE streams per report. The back end squeezes them side by
 * side, so that even a single report fills three lanes. */
#include "element.h"
#include "tree.h"

/* A report's streams, in the order of their seeds in `rand`, after the two keys. */
enum { LEADER_MASKS, HELPER_MASKS, SHARD, STREAMS };
#define SEEDS_AT (2 * POPLAR_SEED_SIZE)

/* Words squeezed ahead. Resampling can use them up, and then the sponge carries on alone. */
typedef struct {
    const uint64_t *next, *end;
    sponge *sponge;
} stream;

/* Three Field64 draws per inner level, and the shard stream's three draws for the leaf. */
static size_t stream_words(const poplar_scheme *scheme) {
    return round_up(3 * inner_levels(scheme) + 3 * 4, RATE_WORDS);
}

/* For each report of a group: its streams, and its authenticators. */
size_t poplar_shard_scratch_size(const poplar_scheme *scheme, size_t n) {
    size_t words = STREAMS * stream_words(scheme) + inner_levels(scheme);
    return 8 * words * min_size(n, scheme->backend->lanes);
}

INLINE uint64_t next_word(stream *s) {
    if (UNLIKELY(s->next == s->end)) {
        uint64_t word;
        poplar_squeeze(s->sponge, &word, sizeof word);
        return word;
    }
    return *s->next++;
}

INLINE element draw(poplar_group field, stream *s) {
    uint8_t bytes[32];
    do {
        for (size_t at = 0; at < field; at += 8) store64(bytes + at, next_word(s));
        if (field == POPLAR_FIELD255) bytes[31] &= 0x7f;
    } while (UNLIKELY(poplar_declassify(element_overflows(field, bytes))));
    return element_get(field, bytes, 0);
}

static void start_stream(sponge *s, const poplar_scheme *scheme, int which, usage masks,
                         const uint8_t *rand, const uint8_t *nonce) {
    const uint8_t *seed = rand + SEEDS_AT + which * CORR_SEED_SIZE;
    uint8_t agg_id = (uint8_t)which;
    poplar_xof_start(s, scheme, which == SHARD ? USAGE_SHARD_RAND : masks, seed, CORR_SEED_SIZE);
    if (which != SHARD) poplar_absorb(s, &agg_id, 1);
    poplar_absorb(s, nonce, POPLAR_NONCE_SIZE);
    poplar_finish(s, DOMAIN_XOF);
}

/* Writes both shares of one level's (A, B). */
INLINE void share_correlation(poplar_group field, stream *leader_masks, stream *helper_masks,
                              stream *shard, element authenticator, uint8_t *leader,
                              uint8_t *helper) {
    element masks[3], correlation[2];
    UNROLL for (size_t i = 0; i < 3; i++) {
        element leader_mask = draw(field, leader_masks);
        masks[i] = element_add(field, leader_mask, draw(field, helper_masks));
    }
    element_correlate(field, masks, authenticator, correlation);
    UNROLL for (size_t i = 0; i < 2; i++) {
        element share = draw(field, shard);
        element_put(field, helper, i, share);
        element_put(field, leader, i, element_sub(field, correlation[i], share));
    }
}

typedef struct {
    const uint8_t *payload, *nonce, *rand;
    uint8_t *input_share[2];
    element leaf_authenticator;
} report;

/* Draws the authenticators, and writes the input shares. */
static void make_input_shares(const poplar_scheme *scheme, report *r, const stream streams[STREAMS],
                              uint64_t *authenticators) {
    stream leader = streams[LEADER_MASKS], helper = streams[HELPER_MASKS], shard = streams[SHARD];
    uint8_t *leader_share = r->input_share[0], *helper_share = r->input_share[1];
    size_t levels = inner_levels(scheme), at = CORRELATIONS_AT;
    for (size_t level = 0; level < levels; level++) {
        authenticators[level] = draw(POPLAR_FIELD64, &shard).limb[0];
    }
    r->leaf_authenticator = draw(POPLAR_FIELD255, &shard);
    for (size_t level = 0; level < levels; level++, at += INNER_PAIR) {
        share_correlation(POPLAR_FIELD64, &leader, &helper, &shard,
                          element_of(authenticators[level]), leader_share + at, helper_share + at);
    }

    sponge leaf[2];
    stream masks[2] = {{.sponge = &leaf[0]}, {.sponge = &leaf[1]}};
    for (int party = 0; party < 2; party++) {
        start_stream(&leaf[party], scheme, party, USAGE_CORR_LEAF, r->rand, r->nonce);
        memcpy(r->input_share[party], r->rand + party * POPLAR_SEED_SIZE, POPLAR_SEED_SIZE);
        memcpy(r->input_share[party] + CORR_SEED_AT, r->rand + SEEDS_AT + party * CORR_SEED_SIZE,
               CORR_SEED_SIZE);
    }
    share_correlation(POPLAR_FIELD255, &masks[0], &masks[1], &shard, r->leaf_authenticator,
                      leader_share + at, helper_share + at);
}

static void make_leaf(const poplar_scheme *scheme, const report *r, const key_path *path) {
    tree t;
    xof values[2];
    node nodes[2] = {{path->seed[0], path->control[0]}, {path->seed[1], path->control[1]}};
    uint32_t level = last_level(scheme);
    uint8_t beta[LEAF_PAIR] = {1}, *correction = path->public_share + leaf_values_at(scheme);
    element_put(POPLAR_FIELD255, beta, 1, r->leaf_authenticator);

    /* The last level never converts with AES, and extends with it only if the leaf is bound. */
    t.scheme = *scheme;
    t.nonce = r->nonce;
    if (scheme->kind != POPLAR_POPLAR1) scheme->backend->expand_key(&t.extend_key, path->extend_key);
    poplar_tree_gen_next(&t, level, prefix_bit(path->index, level), nodes, path->public_share);
    for (int party = 0; party < 2; party++) {
        if (scheme->kind == POPLAR_POPLAR1) {
            poplar_tree_convert(&t, level, &nodes[party], &values[party]);
        } else {
            poplar_tree_bind(&t, POPLAR_FIELD255, path->index, nodes[party], &values[party]);
        }
    }
    poplar_tree_correct(values, nodes[1].control, POPLAR_FIELD255, beta, 2, correction);

    if (scheme->kind != POPLAR_PAYLOAD) return;
    for (int party = 0; party < 2; party++) {
        poplar_tree_bind(&t, POPLAR_BYTES, path->index, nodes[party], &values[party]);
    }
    poplar_tree_correct(values, nodes[1].control, POPLAR_BYTES, r->payload, scheme->payload_size,
                        correction + LEAF_PAIR);
}

NOINLINE void shard_group(const poplar_scheme *scheme, report *reports, key_path *paths, size_t n,
                          uint64_t *scratch) {
    sponge sponges[STREAMS * MAX_LANES];
    stream streams[STREAMS * MAX_LANES];
    size_t words = stream_words(scheme);
    for (size_t i = 0; i < STREAMS * n; i++) {
        const report *r = &reports[i / STREAMS];
        start_stream(&sponges[i], scheme, (int)(i % STREAMS), USAGE_CORR_INNER, r->rand, r->nonce);
        streams[i] = (stream){scratch + i * words, scratch + (i + 1) * words, &sponges[i]};
    }
    scheme->backend->squeeze(sponges, STREAMS * n, words / RATE_WORDS, scratch, words);

    for (size_t i = 0; i < n; i++) {
        uint64_t *authenticators = scratch + STREAMS * n * words + i * inner_levels(scheme);
        make_input_shares(scheme, &reports[i], &streams[STREAMS * i], authenticators);
        paths[i].authenticators = authenticators;
        paths[i].extend_key = poplar_fixed_key(scheme, USAGE_EXTEND, reports[i].nonce);
        paths[i].convert_key = poplar_fixed_key(scheme, USAGE_CONVERT, reports[i].nonce);
    }
    const poplar_backend *narrower = scheme->backend->narrower;
    (narrower && n <= narrower->lanes ? narrower : scheme->backend)->generate(scheme, paths, n);
    for (size_t i = 0; i < n; i++) make_leaf(scheme, &reports[i], &paths[i]);
}

NOINLINE void shard_all(const poplar_scheme *scheme, size_t n, const uint8_t *indices,
                  const uint8_t *payloads, const uint8_t *nonces, const uint8_t *rand,
                  uint8_t *public_shares, uint8_t *leader_shares, uint8_t *helper_shares,
                  uint8_t *scratch) {
    report reports[MAX_LANES];
    key_path paths[MAX_LANES];
    size_t lanes = scheme->backend->lanes, input_size = poplar_input_share_size(scheme);
    for (size_t start = 0; start < n; start += lanes) {
        size_t count = min_size(lanes, n - start);
        for (size_t lane = 0, i = start; lane < count; lane++, i++) {
            const uint8_t *keys = rand + i * POPLAR_RAND_SIZE;
            reports[lane] = (report){
                .payload = scheme->payload_size ? payloads + i * scheme->payload_size : NULL,
                .nonce = nonces + i * POPLAR_NONCE_SIZE,
                .rand = keys,
                .input_share = {leader_shares + i * input_size, helper_shares + i * input_size}};
            paths[lane] =
                (key_path){.index = indices + i * prefix_size(last_level(scheme)),
                           .seed = {load_block(keys), load_block(keys + POPLAR_SEED_SIZE)},
                           .control = {0, 1},
                           .public_share = public_shares + i * poplar_public_share_size(scheme)};
        }
        shard_group(scheme, reports, paths, count, (uint64_t *)(void *)scratch);
    }
}

void poplar_shard(const poplar_scheme *scheme, size_t n, const uint8_t *indices,
                  const uint8_t *payloads, const uint8_t *nonces, const uint8_t *rand,
                  uint8_t *public_shares, uint8_t *leader_shares, uint8_t *helper_shares,
                  uint8_t *scratch) {
    shard_all(scheme, n, indices, payloads, nonces, rand, public_shares, leader_shares,
              helper_shares, scratch);
    wipe(scratch, poplar_shard_scratch_size(scheme, n));
    poplar_wipe_stack();
}

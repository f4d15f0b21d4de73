/* Both aggregators' sides of one block of reports, on the level kernel. */
#ifndef BATCH_H
#define BATCH_H

#include "driver.h"

typedef struct {
    size_t n;
    const uint8_t *nonces;
    uint8_t *public_shares, *input_shares[2];
} reports;

/* Sorted prefixes of `bits` bits. No bits is the root. */
typedef struct {
    uint32_t bits;
    size_t width;
    const uint8_t *prefixes;
} candidates;

typedef struct {
    const poplar_scheme *scheme;
    const uint8_t *verify_key;
    const uint8_t *seed; /* Of the common challenge, or NULL for the draft's sketch. */
    size_t capacity, spacing;
    uint8_t *live, *payloads, *heads[2], *rows[2], *nodes[2];
    candidates kept;        /* Whose nodes are in `nodes`. */
    uint32_t sketched_bits; /* Of the last sketch's prefixes. */
} batch;

/* The messages cover the live reports only. */
typedef struct {
    poplar_group group;
    size_t live, sum_size;
    uint8_t *sum[2], *first[2], *second[2], *failed;
} outcome;

typedef enum { DISCARD, IN_PLACE, ELSEWHERE } keeping;

reports shard(const poplar_scheme *scheme, size_t n, const uint8_t *indices,
              const uint8_t *payloads, const uint8_t *nonces, const uint8_t *rand);

/* `widest` is the most nodes that the batch will keep. */
batch load(const poplar_scheme *scheme, const reports *r, const uint8_t *verify_key, size_t widest);

/* Walks to the nodes that were last kept, or to deeper ones: from them where it can. */
outcome evaluate(batch *b, poplar_mode mode, candidates to, keeping keep);

#endif

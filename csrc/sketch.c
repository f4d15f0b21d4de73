/* The sketch of the paper's appendix C.4, on any secret-shared vector. */
#include "element.h"

NOINLINE void correlate(poplar_group field, const uint8_t *masks, const uint8_t *authenticator,
                        uint8_t *correlation) {
    element abc[3], out[2];
    for (size_t i = 0; i < 3; i++) abc[i] = element_get(field, masks, i);
    element_correlate(field, abc, element_get(field, authenticator, 0), out);
    for (size_t i = 0; i < 2; i++) element_put(field, correlation, i, out[i]);
}

void poplar_sketch_correlate(poplar_group field, const uint8_t *masks, const uint8_t *authenticator,
                             uint8_t *correlation) {
    correlate(field, masks, authenticator, correlation);
    poplar_wipe_stack();
}

NOINLINE void first_round(poplar_group field, const uint8_t *votes, const uint8_t *authenticators,
                          const uint8_t *challenge, size_t n, const uint8_t *masks,
                          uint8_t *first) {
    element z[3]; /* Shares of Z = <r, v> + a, Z* = <r^2, v> + b and Z** = <r, kappa v> + c. */
    for (size_t k = 0; k < 3; k++) z[k] = element_get(field, masks, k);
    for (size_t i = 0; i < n; i++) {
        element r = element_get(field, challenge, i);
        element vote = element_mul(field, element_get(field, votes, i), r);
        element authenticator = element_mul(field, element_get(field, authenticators, i), r);
        z[0] = element_add(field, z[0], vote);
        z[1] = element_add(field, z[1], element_mul(field, vote, r));
        z[2] = element_add(field, z[2], authenticator);
    }
    for (size_t k = 0; k < 3; k++) element_put(field, first, k, z[k]);
}

void poplar_sketch_first(poplar_group field, const uint8_t *votes, const uint8_t *authenticators,
                         const uint8_t *challenge, size_t n, const uint8_t *masks, uint8_t *first) {
    first_round(field, votes, authenticators, challenge, n, masks, first);
    poplar_wipe_stack();
}

/* A Z + B, and for aggregator 1 also Z^2 - Z* - Z**. */
INLINE void second_round(poplar_group field, uint32_t agg_id, const uint8_t *messages,
                         const uint8_t *correlations, size_t n, uint8_t *second) {
    for (size_t i = 0; i < n; i++) {
        element z = element_get(field, messages, 3 * i);
        element a = element_get(field, correlations, 2 * i);
        element b = element_get(field, correlations, 2 * i + 1);
        if (agg_id == 1) {
            a = element_add(field, a, z);
            b = element_sub(field, b, element_get(field, messages, 3 * i + 1));
            b = element_sub(field, b, element_get(field, messages, 3 * i + 2));
        }
        element_put(field, second, i, element_add(field, element_mul(field, a, z), b));
    }
}

NOINLINE void second_in_field(poplar_group field, uint32_t agg_id, const uint8_t *messages,
                              const uint8_t *correlations, size_t n, uint8_t *second) {
    IN_FIELD(field, second_round, agg_id, messages, correlations, n, second);
}

void poplar_sketch_second(poplar_group field, uint32_t agg_id, const uint8_t *messages,
                          const uint8_t *correlations, size_t n, uint8_t *second) {
    second_in_field(field, agg_id, messages, correlations, n, second);
    poplar_wipe_stack();
}

INLINE void second_round_common(poplar_group field, uint32_t agg_id, const uint8_t *own_first,
                                const uint8_t *peer_first, const uint8_t *correlations, size_t n,
                                uint8_t *second) {
    for (size_t i = 0; i < n; i++) {
        element z =
            element_add(field, element_get(field, own_first, i), element_get(field, peer_first, i));
        element a = element_get(field, correlations, 2 * i);
        element b = element_get(field, correlations, 2 * i + 1);
        if (agg_id == 1) a = element_add(field, a, z);
        element_put(field, second, i, element_add(field, element_mul(field, a, z), b));
    }
}

NOINLINE void second_common_in_field(poplar_group field, uint32_t agg_id, const uint8_t *own_first,
                                     const uint8_t *peer_first, const uint8_t *correlations,
                                     size_t n, uint8_t *second) {
    IN_FIELD(field, second_round_common, agg_id, own_first, peer_first, correlations, n, second);
}

void poplar_sketch_second_common(poplar_group field, uint32_t agg_id, const uint8_t *own_first,
                                 const uint8_t *peer_first, const uint8_t *correlations, size_t n,
                                 uint8_t *second) {
    second_common_in_field(field, agg_id, own_first, peer_first, correlations, n, second);
    poplar_wipe_stack();
}

INLINE void decide(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                   uint8_t *failed) {
    for (size_t i = 0; i < n; i++) {
        uint8_t sum[32];
        uint64_t any = 0;
        element_put(field, sum, 0,
                    element_add(field, element_get(field, a, i), element_get(field, b, i)));
        for (size_t at = 0; at < field; at += 8) any |= load64(sum + at);
        failed[i] = any != 0;
    }
}

NOINLINE void decide_in_field(poplar_group field, const uint8_t *second_a, const uint8_t *second_b,
                              size_t n, uint8_t *failed) {
    IN_FIELD(field, decide, second_a, second_b, n, failed);
}

void poplar_sketch_decide(poplar_group field, const uint8_t *second_a, const uint8_t *second_b,
                          size_t n, uint8_t *failed) {
    decide_in_field(field, second_a, second_b, n, failed);
    poplar_wipe_stack();
}

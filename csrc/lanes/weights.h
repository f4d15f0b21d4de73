/* Sums of products with a common challenge, in every lane.
 *
 * A weight w is the same for all reports, so it is prepared once for a level. A value x is split
 * into halves, and x w is x.low * w + x.high * (2^32 w modulo P64). Both products are added to the
 * same three parts, which stay unreduced for up to WEIGHTED_TERMS terms. */
#ifndef POPLAR_LANES_WEIGHTS_H
#define POPLAR_LANES_WEIGHTS_H

#include "field64.h"

/* A part gains less than 2^55 a term. */
#define WEIGHTED_TERMS 512

/* The value low + 2^32 high, where each half may be wider than 32 bits. */
typedef struct {
    vec low, high;
} halves;

INLINE halves halves_of(vec x) { return (halves){x & LOW32, x >> 32}; }

INLINE vec halves_total(halves x) { return v64_add(x.low, v64_shift(x.high, 32)); }

/* a + b where bit 63 of `tops` is set, and a elsewhere. Nothing is carried. */
INLINE halves halves_add_if(halves a, halves b, vec tops) {
    BOUND(at_most(a.low | a.high | b.low | b.high, INT64_MAX));
#ifdef ADD_IF_LESS
    const vec limit = splat(INT64_MAX);
    return (halves){ADD_IF_LESS(a.low, b.low, limit, tops),
                    ADD_IF_LESS(a.high, b.high, limit, tops)};
#else
    return (halves){a.low + (b.low & mask_of_tops(tops)), a.high + (b.high & mask_of_tops(tops))};
#endif
}

typedef struct {
    vec part[3];
} weighted_sum;

#ifdef MADD52_LOW /* See moments.h. The limbs have 52 and 12 bits. */
#define WEIGHT_LIMBS 2
#define WEIGHT_LIMB_BITS 52
#define HALF_LIMIT (2 * LOW32)

/* A loose x, plus a reduced y where bit 63 of `tops` is set. */
INLINE halves corrected(vec x, vec y, vec tops) {
    return halves_add_if(halves_of(x), halves_of(y), tops);
}

INLINE void add_half_product(weighted_sum *sum, vec half, const uint64_t limbs[WEIGHT_LIMBS]) {
    sum->part[0] = MADD52_LOW(sum->part[0], half, splat(limbs[0]));
    sum->part[1] = MADD52_HIGH(sum->part[1], half, splat(limbs[0]));
    sum->part[2] = MADD52_LOW(sum->part[2], half, splat(limbs[1]));
}

/* Parts 1 and 2 both have the weight 2^52, and gain less than 2^46 a term. */
INLINE vec weighted_total(const weighted_sum *sum) {
    return v64_add(sum->part[0], v64_shift(v64_shift(sum->part[1] + sum->part[2], 32), 20));
}
#else
#define WEIGHT_LIMBS 3
#define WEIGHT_LIMB_BITS 22
#define HALF_LIMIT LOW32

INLINE halves corrected(vec x, vec y, vec tops) {
    return halves_of(v64_add(x, y & mask_of_tops(tops)));
}

INLINE void add_half_product(weighted_sum *sum, vec half, const uint64_t limbs[WEIGHT_LIMBS]) {
    UNROLL for (int i = 0; i < 3; i++) sum->part[i] += mul32(half, splat(limbs[i]));
}

INLINE vec weighted_total(const weighted_sum *sum) {
    vec upper = v64_add(sum->part[1], v64_shift(sum->part[2], 22));
    return v64_add(sum->part[0], v64_shift(upper, 22));
}
#endif

/* The limbs of w, and of 2^32 w. */
typedef struct {
    uint64_t limbs[2][WEIGHT_LIMBS];
} weight;

INLINE weight weight_of(uint64_t w) {
    const uint64_t forms[2] = {w, f64_mul(w, LOW32 + 1)};
    weight out;
    for (int half = 0; half < 2; half++) {
        for (int i = 0; i < WEIGHT_LIMBS; i++) {
            uint64_t mask = (UINT64_C(1) << WEIGHT_LIMB_BITS) - 1;
            out.limbs[half][i] = forms[half] >> WEIGHT_LIMB_BITS * i & mask;
        }
    }
    return out;
}

INLINE void weighted_add(weighted_sum *sum, halves x, const weight *w) {
    BOUND(at_most(x.low, HALF_LIMIT) && at_most(x.high, HALF_LIMIT));
    UNROLL for (int i = 0; i < 3; i++) {
        BOUND(at_most(sum->part[i], (uint64_t)(WEIGHTED_TERMS - 1) << 55));
    }
    add_half_product(sum, x.low, w->limbs[0]);
    add_half_product(sum, x.high, w->limbs[1]);
}

#endif

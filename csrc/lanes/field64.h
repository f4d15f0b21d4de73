/* Field64 in every lane. A "loose" value is any 64-bit word that is right modulo P64. */
#ifndef POPLAR_LANES_FIELD64_H
#define POPLAR_LANES_FIELD64_H

#include "primitives.h"

/* a is loose and b is at most P64, so that a word wraps only once. The results are loose, but a
 * difference of reduced values is reduced. */
INLINE vec v64_add(vec a, vec b) {
    BOUND(at_most(b, P64));
#ifdef ADD_IF_LESS /* ADD_IF_LESS(x, y, a, b) is x + y where a < b, and x elsewhere. */
    return ADD_IF_LESS(a + b, splat(LOW32), a + b, b);
#else
    return a + b + (less(a + b, b) >> 32);
#endif
}

INLINE vec v64_sub(vec a, vec b) {
    BOUND(at_most(b, P64));
#ifdef ADD_IF_LESS
    return ADD_IF_LESS(a - b, splat(P64), a, b);
#else
    return a - b - (less(a, b) >> 32);
#endif
}

INLINE vec v64_reduce(vec loose) {
    vec reduced = v64_sub(loose, splat(P64));
    BOUND(at_most(reduced, P64 - 1));
    return reduced;
}

/* Loose in and out. Modulo P64, 2^64 is 2^32 - 1 and 2^96 is -1. */
INLINE vec v64_mul(vec a, vec b) {
    vec a1 = a >> 32, b1 = b >> 32;
    vec p0 = mul32(a, b);
    vec p1 = mul32(a1, b) + (p0 >> 32);
    vec p2 = mul32(a, b1) + (p1 & LOW32);
    vec high = mul32(a1, b1) + (p1 >> 32) + (p2 >> 32);
    vec low = (p0 & LOW32) | p2 << 32;
    return v64_add(v64_sub(low, high >> 32), mul32(high, splat(LOW32)));
}

/* A loose x * 2^shift, reduced, for a shift of 1 to 32: what leaves the word is below 2^32. */
INLINE vec v64_shift(vec x, int shift) {
    BOUND(1 <= shift && shift <= 32);
    return v64_reduce(v64_add(x << shift, mul32(x >> (64 - shift), splat(LOW32))));
}

/* A draw is suspect, and may be at or above the modulus, if its upper half is all ones. */
#ifdef MAX32 /* The larger of each two 32-bit halves. */
INLINE vec watch(vec seen, vec draw) { return MAX32(seen, draw); }
#else
INLINE vec watch(vec seen, vec draw) { return seen | (vec)((vec32)draw == UINT32_MAX); }
#endif

#ifndef ANY_TOP_BIT /* Not zero if bit 63 is set in some lane. */
INLINE uint64_t any_top_bit(vec x) {
    uint64_t any = 0;
    EACH_LANE (lane) any |= x[lane];
    return any >> 63;
}
#define ANY_TOP_BIT any_top_bit
#endif

/* Whether a draw that was watched, starting from zero, is suspect. */
INLINE int any_suspect(vec seen) {
    return poplar_declassify(ANY_TOP_BIT((vec)((vec32)seen == UINT32_MAX)) != 0) != 0;
}

/* A sum of fewer than 2^32 loose values: its low 64 bits, and the sum of the upper halves. */
typedef struct {
    vec wrapped, upper;
} lazy_sum;

INLINE void lazy_add(lazy_sum *sum, vec x) {
    BOUND(at_most(sum->upper, UINT64_MAX - LOW32));
    sum->wrapped += x;
    sum->upper += x >> 32;
}

INLINE vec lazy_total(lazy_sum sum) {
    return v64_add(sum.wrapped - (sum.upper << 32), v64_shift(sum.upper, 32));
}

#endif

/* Field64 in every lane. A "loose" value is any 64-bit word that is right modulo P64. */

/* a is loose and b reduced; the results are loose. A difference of reduced values is reduced. */
#ifdef ADD_IF_LESS /* ADD_IF_LESS(x, y, a, b) is x + y where a < b, and x elsewhere. */
INLINE vec v64_add(vec a, vec b) { return ADD_IF_LESS(a + b, splat(LOW32), a + b, b); }
INLINE vec v64_sub(vec a, vec b) { return ADD_IF_LESS(a - b, splat(P64), a, b); }
#else
INLINE vec v64_add(vec a, vec b) { return a + b + (less(a + b, b) >> 32); }
INLINE vec v64_sub(vec a, vec b) { return a - b - (less(a, b) >> 32); }
#endif

INLINE vec v64_reduce(vec loose) { return v64_sub(loose, splat(P64)); }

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

/* total + x * weight, loose. */
INLINE vec v64_add_scaled(vec total, vec x, uint64_t weight) {
    return v64_add(total, v64_reduce(v64_mul(x, splat(weight))));
}

/* Flags draws that may be at or above the modulus: those whose upper half is all ones. */
INLINE vec suspect(vec draw) { return (vec)((vec32)draw == UINT32_MAX); }

INLINE int any_suspect(vec flags) {
    uint64_t any = 0;
    EACH_LANE (lane) any |= flags[lane];
    return poplar_declassify(any >> 32) != 0;
}

/* A sum of fewer than 2^32 loose values: its low 64 bits, and the sum of the upper halves. */
typedef struct {
    vec wrapped, upper;
} lazy_sum;

INLINE void lazy_add(lazy_sum *sum, vec x) {
    sum->wrapped += x;
    sum->upper += x >> 32;
}

INLINE vec lazy_total(lazy_sum sum) {
    return v64_add_scaled(sum.wrapped - (sum.upper << 32), sum.upper, UINT64_C(1) << 32);
}

/* An unreduced sum of at most DOT_TERMS products of loose values. */
#define DOT_TERMS 1024

#ifdef MADD52_LOW
/* MADD52_LOW(sum, a, b) and MADD52_HIGH add the low and the high 52 bits of the product of the low
 * 52 bits of a and b. A part gains under 2^52 a term, so that even three together stay in a word.
 */
typedef struct {
    vec part[7];
} dot;

INLINE void dot_add(dot *d, vec a, vec b) {
    vec a1 = a >> 52, b1 = b >> 52;
    d->part[0] = MADD52_LOW(d->part[0], a, b);
    d->part[1] = MADD52_HIGH(d->part[1], a, b);
    d->part[2] = MADD52_LOW(d->part[2], a1, b);
    d->part[3] = MADD52_LOW(d->part[3], a, b1);
    d->part[4] = MADD52_HIGH(d->part[4], a1, b);
    d->part[5] = MADD52_HIGH(d->part[5], a, b1);
    d->part[6] = MADD52_LOW(d->part[6], a1, b1);
}

/* The parts at 2^104, which is -2^8, are below 2^36 together. */
INLINE vec dot_total(const dot *d) {
    vec low = v64_sub(d->part[0], (d->part[4] + d->part[5] + d->part[6]) << 8);
    return v64_add_scaled(low, d->part[1] + d->part[2] + d->part[3], UINT64_C(1) << 52);
}
#else
/* Halves of a, times thirds of b: each product is below 2^54. */
typedef struct {
    vec part[2][3];
} dot;

INLINE void dot_add(dot *d, vec a, vec b) {
    const uint64_t low22 = (UINT64_C(1) << 22) - 1;
    vec halves[2] = {a, a >> 32}, thirds[3] = {b & low22, b >> 22 & low22, b >> 44};
    UNROLL for (int i = 0; i < 2; i++) {
        UNROLL for (int j = 0; j < 3; j++) d->part[i][j] += mul32(halves[i], thirds[j]);
    }
}

/* x * 2^shift, reduced, for a shift of 1 to 32: what leaves the word is below 2^32. */
INLINE vec v64_shift(vec x, int shift) {
    return v64_reduce(v64_add(x << shift, mul32(x >> (64 - shift), splat(LOW32))));
}

INLINE vec dot_total(const dot *d) {
    vec half[2];
    UNROLL for (int i = 0; i < 2; i++) {
        half[i] = v64_add(d->part[i][1], v64_shift(d->part[i][2], 22));
        half[i] = v64_add(d->part[i][0], v64_shift(half[i], 22));
    }
    return v64_add(half[0], v64_shift(half[1], 32));
}
#endif

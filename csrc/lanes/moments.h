/* The sketch's three sums in every lane (paper, appendix C.4):
 *
 *   z   `linear`          the sum of vote * r
 *   z*  `square`          the sum of vote * r^2
 *   z** `authenticated`   the sum of authenticator * r
 *
 * They stay unreduced for up to MOMENT_TERMS terms. Inputs and totals are loose. */
#ifndef POPLAR_LANES_MOMENTS_H
#define POPLAR_LANES_MOMENTS_H

#include "field64.h"

#define MOMENT_TERMS 1008
/* A part of a sum gains less than 2^54 a term, so it stays below this and never wraps. */
#define PART_LIMIT ((uint64_t)MOMENT_TERMS << 54)

#ifdef MADD52_LOW
/* MADD52_LOW(sum, a, b) and MADD52_HIGH add the low and the high 52 bits of the product of the low
 * 52 bits of a and b. Part i of a sum has the weight 2^(52 i). */
typedef struct {
    vec linear[3], square[4], authenticated[3];
} moments;

/* Adds (the low 52 bits of a) * (r + 2^52 r1) to three parts. */
INLINE void add_limb_product(vec part[3], vec a, vec r, vec r1) {
    part[0] = MADD52_LOW(part[0], a, r);
    part[1] = MADD52_LOW(MADD52_HIGH(part[1], a, r), a, r1);
    part[2] = MADD52_HIGH(part[2], a, r1);
    BOUND(at_most(r1, 0xfff) && at_most(part[0], PART_LIMIT));
    BOUND(at_most(part[1], PART_LIMIT) && at_most(part[2], PART_LIMIT));
}

/* The same for a below 2^40, whose product with r1 has no high bits. */
INLINE void add_short_product(vec part[2], vec a, vec r, vec r1) {
    part[0] = MADD52_LOW(part[0], a, r);
    part[1] = MADD52_LOW(MADD52_HIGH(part[1], a, r), a, r1);
    BOUND(at_most(a, (UINT64_C(1) << 40) - 1) && at_most(r1, 0xfff));
    BOUND(at_most(part[0], PART_LIMIT) && at_most(part[1], PART_LIMIT));
}

INLINE void moments_add(moments *z, vec vote, vec authenticator, vec r) {
    vec r1 = r >> 52, product[3] = {{0}};
    add_limb_product(product, vote, r, r1);
    add_short_product(product + 1, vote >> 52, r, r1);
    UNROLL for (int i = 0; i < 3; i++) z->linear[i] += product[i];
    /* Multiplying all 128 bits again costs less than reducing them first. */
    add_limb_product(z->square, product[0], r, r1);
    add_limb_product(z->square + 1, product[1], r, r1);
    add_short_product(z->square + 2, product[2] + (product[1] >> 52), r, r1);
    add_limb_product(z->authenticated, authenticator, r, r1);
    add_short_product(z->authenticated + 1, authenticator >> 52, r, r1);
}

/* Modulo P64, 2^104 is -2^8. */
INLINE vec parts_total(vec even, vec odd, vec upper) {
    return v64_add(v64_sub(even, v64_shift(upper, 8)), v64_shift(v64_shift(odd, 32), 20));
}

INLINE void moments_total(const moments *z, vec total[3]) {
    vec odd = v64_sub(z->square[1], v64_shift(z->square[3], 8));
    total[0] = parts_total(z->linear[0], z->linear[1], z->linear[2]);
    total[1] = parts_total(z->square[0], odd, z->square[2]);
    total[2] = parts_total(z->authenticated[0], z->authenticated[1], z->authenticated[2]);
}
#else
/* Halves of a, times thirds of r: each product is below 2^54. */
typedef struct {
    vec part[2][3];
} dot;

typedef struct {
    lazy_sum linear;
    dot square, authenticated;
} moments;

INLINE void dot_add(dot *d, vec a, vec r) {
    const uint64_t low22 = (UINT64_C(1) << 22) - 1;
    vec halves[2] = {a, a >> 32}, thirds[3] = {r & low22, r >> 22 & low22, r >> 44};
    UNROLL for (int i = 0; i < 2; i++) {
        UNROLL for (int j = 0; j < 3; j++) {
 d->part[i][j] += mul32(halves[i], thirds[j]);
 BOUND(at_most(d->part[i][j], PART_LIMIT));
}
    }
}

INLINE void moments_add(moments *z, vec vote, vec authenticator, vec r) {
    vec product = v64_mul(vote, r);
    lazy_add(&z->linear, product);
    dot_add(&z->square, product, r);
    dot_add(&z->authenticated, authenticator, r);
}

INLINE vec dot_total(const dot *d) {
    vec half[2];
    UNROLL for (int i = 0; i < 2; i++) {
        half[i] = v64_add(d->part[i][1], v64_shift(d->part[i][2], 22));
        half[i] = v64_add(d->part[i][0], v64_shift(half[i], 22));
    }
    return v64_add(half[0], v64_shift(half[1], 32));
}

INLINE void moments_total(const moments *z, vec total[3]) {
    total[0] = lazy_total(z->linear);
    total[1] = dot_total(&z->square);
    total[2] = dot_total(&z->authenticated);
}
#endif

#endif

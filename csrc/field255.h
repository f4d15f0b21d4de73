/* Field255: integers modulo 2^255 - 19, in five limbs of 51 bits.
 * Every function takes and returns limbs below 2^52. */
#ifndef POPLAR_FIELD255_H
#define POPLAR_FIELD255_H

#include "util.h"

#define LOW51 ((UINT64_C(1) << 51) - 1)

typedef struct {
    uint64_t limb[5];
} f255;

/* Ignores bit 255, as the draft's sampling does. */
INLINE f255 f255_from_words(uint64_t w0, uint64_t w1, uint64_t w2, uint64_t w3) {
    return (f255){{w0 & LOW51, (w0 >> 51 | w1 << 13) & LOW51, (w1 >> 38 | w2 << 26) & LOW51,
                   (w2 >> 25 | w3 << 39) & LOW51, (w3 >> 12) & LOW51}};
}

INLINE f255 f255_load(const uint8_t *in) {
    return f255_from_words(load64(in), load64(in + 8), load64(in + 16), load64(in + 24));
}

/* Takes limbs below 2^55, and leaves them below 2^51 + 2^9. */
INLINE f255 f255_carry(f255 a) {
    f255 out;
    UNROLL for (int i = 0; i < 5; i++) {
        BOUND(a.limb[i] >> 55 == 0);
        out.limb[i] = (a.limb[i] & LOW51) + (i ? a.limb[i - 1] >> 51 : 19 * (a.limb[4] >> 51));
    }
    return out;
}

/* 1 if a is at least the modulus, for a below twice the modulus. */
INLINE uint64_t f255_overflows(f255 a) {
    uint64_t carry = 19;
    UNROLL for (int i = 0; i < 5; i++) carry = (a.limb[i] + carry) >> 51;
    return carry;
}

INLINE void f255_store(uint8_t *out, f255 a) {
    a = f255_carry(a);
    uint64_t carry = 19 * f255_overflows(a);
    UNROLL for (int i = 0; i < 5; i++) {
        carry += a.limb[i];
        a.limb[i] = carry & LOW51;
        carry >>= 51;
    }
    UNROLL for (int i = 0; i < 4; i++) {
        store64(out + 8 * i, a.limb[i] >> 13 * i | a.limb[i + 1] << (51 - 13 * i));
    }
}

INLINE f255 f255_add(f255 a, f255 b) {
    UNROLL for (int i = 0; i < 5; i++) a.limb[i] += b.limb[i];
    return f255_carry(a);
}

/* Adds four times the modulus, so that no limb goes below zero. */
INLINE f255 f255_sub(f255 a, f255 b) {
    UNROLL for (int i = 0; i < 5; i++) a.limb[i] += 4 * (i ? LOW51 : LOW51 - 18) - b.limb[i];
    return f255_carry(a);
}

INLINE f255 f255_and(f255 a, uint64_t mask) {
    UNROLL for (int i = 0; i < 5; i++) a.limb[i] &= mask;
    return a;
}

INLINE f255 f255_mul(f255 a, f255 b) {
    f255 out;
    u128 column = 0; /* Below 2^111: at most 77 products of 104 bits, and a carry. */
    UNROLL for (int i = 0; i < 5; i++) {
        BOUND(a.limb[i] >> 52 == 0 && b.limb[i] >> 52 == 0);
        UNROLL for (int j = 0; j < 5; j++) {
            column += (u128)a.limb[j] * (j <= i ? b.limb[i - j] : 19 * b.limb[5 + i - j]);
        }
        out.limb[i] = (uint64_t)column & LOW51;
        column >>= 51;
    }
    /* The last column has no factor of 19, so its carry is below 2^56. */
    out.limb[0] += 19 * (uint64_t)column;
    out.limb[1] += out.limb[0] >> 51;
    out.limb[0] &= LOW51;
    return out;
}

#endif

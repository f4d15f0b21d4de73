/* Field255 in every lane, in ten limbs of 26 bits, which may hold more until they are carried. */
#ifndef POPLAR_LANES_FIELD255_H
#define POPLAR_LANES_FIELD255_H

#include "primitives.h"

#define LIMBS 10
#define LOW26 ((UINT64_C(1) << 26) - 1)

typedef struct {
    vec limb[LIMBS];
} v255;

/* Ignores bit 255, as the draft's sampling does. Limbs come out below 2^26. */
INLINE void v255_from_words(v255 *out, const vec words[4]) {
    UNROLL for (int i = 0; i < LIMBS; i++) {
        int word = 26 * i / 64, shift = 26 * i % 64;
        vec bits = words[word] >> shift;
        if (shift > 64 - 26 && word < 3) bits |= words[word + 1] << (64 - shift);
        out->limb[i] = bits & (i < LIMBS - 1 ? LOW26 : LOW26 >> 5);
    }
}

/* Adds without carrying, where the mask is set. */
INLINE void v255_add(v255 *sum, const v255 *a, vec mask) {
    UNROLL for (int i = 0; i < LIMBS; i++) sum->limb[i] += a->limb[i] & mask;
}

/* Takes limbs below 2^28 in `a` and 2^26 in `b`, and gives limbs below 2^27. `out` may be `a`. */
NOINLINE void v255_mul(v255 *out, const v255 *a, const v255 *b) {
    const vec wrap = splat(19 << 5); /* 2^260 modulo the modulus. */
    vec column[2 * LIMBS], carry = {0};
    UNROLL for (int i = 0; i < LIMBS; i++) {
        BOUND(at_most(a->limb[i], (1 << 28) - 1) && at_most(b->limb[i], LOW26));
    }
    /* A column is below 2^58. The upper ones go first, and are carried so that mul32 takes them. */
    UNROLL for (int step = 0; step < 2 * LIMBS; step++) {
        int k = (step + LIMBS) % (2 * LIMBS);
        vec sum = {0};
        UNROLL for (int i = 0; i < LIMBS; i++) {
            if (i <= k && k - i < LIMBS) sum += mul32(a->limb[i], b->limb[k - i]);
        }
        if (k < LIMBS) sum += mul32(column[k + LIMBS], wrap);
        sum += carry;
        column[k] = sum;
        carry = splat(0);
        if (k < 2 * LIMBS - 1) { /* The last column is only a carry, below 2^29. */
            column[k] = sum & LOW26;
            carry = sum >> 26;
        }
    }
    column[0] += mul32(carry, wrap);
    column[1] += column[0] >> 26;
    column[0] &= LOW26;
    UNROLL for (int i = 0; i < LIMBS; i++) out->limb[i] = column[i];
}

/* Takes limbs below 2^60. */
static f255 f255_from_limbs(const uint64_t limbs[LIMBS]) {
    u128 wide[5] = {0}, carry = 0;
    f255 out;
    UNROLL for (int i = 0; i < LIMBS; i++) {
        BOUND(limbs[i] >> 60 == 0);
        wide[26 * i / 51] += (u128)limbs[i] << 26 * i % 51;
    }
    UNROLL for (int i = 0; i < 5; i++) {
        carry += wide[i];
        out.limb[i] = (uint64_t)carry & LOW51;
        carry >>= 51;
    }
    out.limb[0] += 19 * (uint64_t)carry;
    return out;
}

static f255 v255_lane(const v255 *a, size_t lane) {
    uint64_t limbs[LIMBS];
    for (int i = 0; i < LIMBS; i++) limbs[i] = a->limb[i][lane];
    return f255_from_limbs(limbs);
}

#endif

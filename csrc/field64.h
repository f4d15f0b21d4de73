/* Field64: integers modulo 2^64 - 2^32 + 1. Inputs and outputs are below the modulus. */
#ifndef POPLAR_FIELD64_H
#define POPLAR_FIELD64_H

#include "util.h"

#define P64 UINT64_C(0xffffffff00000001)
#define LOW32 UINT64_C(0xffffffff) /* Also 2^64 modulo P64. */

INLINE uint64_t f64_sub(uint64_t a, uint64_t b) { return a - b - (mask_of(a < b) & LOW32); }

INLINE uint64_t f64_add(uint64_t a, uint64_t b) { return f64_sub(a, P64 - b); }

/* Takes any 128-bit number. Modulo P64, 2^64 is 2^32 - 1 and 2^96 is -1. */
INLINE uint64_t f64_reduce(u128 x) {
    uint64_t high = (uint64_t)(x >> 64);
    uint64_t a = f64_sub((uint64_t)x, high >> 32);
    uint64_t b = (high & LOW32) * LOW32;
    a += b;
    a += mask_of(a < b) & LOW32;
    return f64_sub(a, P64);
}

INLINE uint64_t f64_mul(uint64_t a, uint64_t b) { return f64_reduce((u128)a * b); }

#endif

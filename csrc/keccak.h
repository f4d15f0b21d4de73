/* Keccak-p[1600, 12] (FIPS 202, section 3), written once for a word or a vector of words.
 *
 * A back end gets it on its own vectors, and may define any of the macros below to use better
 * instructions. Other code gets it on single words. */
#ifndef POPLAR_KECCAK_H
#define POPLAR_KECCAK_H

#include "util.h"

#ifdef LANES
#include "lanes/vec.h"
typedef vec keccak_word;
#else
typedef uint64_t keccak_word;
#endif

#ifndef KECCAK_ROTATE
#define KECCAK_ROTATE(x, n) ((x) << (n) | (x) >> (-(n) & 63))
#endif
#ifndef KECCAK_XOR3
#define KECCAK_XOR3(a, b, c) ((a) ^ (b) ^ (c))
#endif
#ifndef KECCAK_CHI
#define KECCAK_CHI(a, b, c) ((a) ^ (~(b) & (c)))
#endif
#ifndef KECCAK_THETA
#define KECCAK_THETA(left, right) ((left) ^ KECCAK_ROTATE(right, 1))
#endif
#ifndef KECCAK_XOR_ROTATE
#define KECCAK_XOR_ROTATE(a, b, n) KECCAK_ROTATE((a) ^ (b), n)
#endif

/* One row of the output: rho and pi bring it five lanes, given here with their rotations. */
#define KECCAK_ROW(y, i0, r0, i1, r1, i2, r2, i3, r3, i4, r4)                                      \
    do {                                                                                           \
        keccak_word b[5] = {                                                                       \
            KECCAK_XOR_ROTATE(in[i0], d[i0 % 5], r0), KECCAK_XOR_ROTATE(in[i1], d[i1 % 5], r1),    \
            KECCAK_XOR_ROTATE(in[i2], d[i2 % 5], r2), KECCAK_XOR_ROTATE(in[i3], d[i3 % 5], r3),    \
            KECCAK_XOR_ROTATE(in[i4], d[i4 % 5], r4)};                                             \
        UNROLL for (int x = 0; x < 5; x++) {                                                       \
            out[5 * y + x] = KECCAK_CHI(b[x], b[(x + 1) % 5], b[(x + 2) % 5]);                     \
        }                                                                                          \
    } while (0)

INLINE void keccak_round(const keccak_word *in, keccak_word *out, uint64_t constant) {
    keccak_word c[5], d[5];
    UNROLL for (int x = 0; x < 5; x++) {
        c[x] = KECCAK_XOR3(KECCAK_XOR3(in[x], in[x + 5], in[x + 10]), in[x + 15], in[x + 20]);
    }
    UNROLL for (int x = 0; x < 5; x++) d[x] = KECCAK_THETA(c[(x + 4) % 5], c[(x + 1) % 5]);
    KECCAK_ROW(0, 0, 0, 6, 44, 12, 43, 18, 21, 24, 14);
    out[0] ^= constant;
    KECCAK_ROW(1, 3, 28, 9, 20, 10, 3, 16, 45, 22, 61);
    KECCAK_ROW(2, 1, 1, 7, 6, 13, 25, 19, 8, 20, 18);
    KECCAK_ROW(3, 4, 27, 5, 36, 11, 10, 17, 15, 23, 56);
    KECCAK_ROW(4, 2, 62, 8, 55, 14, 39, 15, 41, 21, 2);
}

INLINE void keccak_rounds(keccak_word a[25]) {
    /* The constants of rounds 12 to 23. */
    static const uint64_t constants[12] = {
        0x000000008000808b, 0x800000000000008b, 0x8000000000008089, 0x8000000000008003,
        0x8000000000008002, 0x8000000000000080, 0x000000000000800a, 0x800000008000000a,
        0x8000000080008081, 0x8000000000008080, 0x0000000080000001, 0x8000000080008008};
    keccak_word b[25];
    PRAGMA(GCC unroll 1) for (int round = 0; round < 12; round += 2) {
        keccak_round(a, b, constants[round]);
        keccak_round(b, a, constants[round + 1]);
    }
}

NOINLINE void keccak(keccak_word state[25]) {
    keccak_word in_registers[25];
    UNROLL for (int i = 0; i < 25; i++) in_registers[i] = state[i];
    keccak_rounds(in_registers);
    UNROLL for (int i = 0; i < 25; i++) state[i] = in_registers[i];
}

#endif

/* Any 64-bit CPU, and WebAssembly. AES is bitsliced, so that it needs no lookup table.
 *
 * Each lane holds its report's four blocks as eight bit planes. With column c = 2 h + l, the bit of
 * row r of block n is at position 32 l + 8 r + 4 h + n of its plane. */
#include "../backend.h"

#define BACKEND poplar_portable
#define BACKEND_NAME "portable"
#define LANES 2
#define ROUND_KEY_VECTORS 8
#include "../lanes/primitives.h"
#include "sbox.h"

INLINE vec mul32(vec a, vec b) { return (a & LOW32) * (b & LOW32); }

/* The borrow of a - b. A comparison might compile to a branch. */
INLINE vec less(vec a, vec b) { return -(((~a & b) | (~(a ^ b) & (a - b))) >> 63); }

/* Exchanges the bits of *low under `mask` with the bits of *high that lie `distance` above. */
INLINE void exchange(vec *low, vec *high, uint64_t mask, int distance) {
    vec different = (*low ^ *high >> distance) & mask;
    *low ^= different;
    *high ^= different << distance;
}

/* Between eight words and eight planes, in either direction. */
INLINE void transpose(vec q[8]) {
    static const uint64_t masks[3] = {0x5555555555555555, 0x3333333333333333, 0x0f0f0f0f0f0f0f0f};
    UNROLL for (int step = 0; step < 3; step++) {
        int distance = 1 << step;
        UNROLL for (int i = 0; i < 8; i++) {
            if (!(i & distance)) exchange(&q[i + distance], &q[i], masks[step], distance);
        }
    }
}

/* Rows 1 and 3 change l, and then whatever has moved past two columns changes h. */
INLINE void shift_rows(vec q[8]) {
    UNROLL for (int i = 0; i < 8; i++) {
        exchange(&q[i], &q[i], 0x00000000ff00ff00, 32);
        exchange(&q[i], &q[i], 0x000f0f000f0f0000, 4);
    }
}

/* Row r takes the value of row r + n. */
INLINE vec rotate_rows(vec plane, int n) {
    return (vec)((vec32)plane >> 8 * n | (vec32)plane << (32 - 8 * n));
}

/* Row r becomes 2 (s[r] + s[r+1]) + s[r+1] + (s[r+2] + s[r+3]), modulo x^8 + x^4 + x^3 + x + 1. */
INLINE void mix_columns(vec q[8]) {
    vec pairs[8];
    UNROLL for (int i = 0; i < 8; i++) {
        vec next = rotate_rows(q[i], 1);
        pairs[i] = q[i] ^ next;
        q[i] = next ^ rotate_rows(pairs[i], 2);
    }
    UNROLL for (int i = 0; i < 8; i++) {
        if (i > 0) q[i] ^= pairs[i - 1];
        if (0x1b >> i & 1) q[i] ^= pairs[7];
    }
}

static void aes_expand(round_keys *keys, blocks key) {
    const uint64_t column = 0x0f0f0f0f;
    EACH_WAY(way) {
        keys->round[0][way] = key.lo;
        keys->round[0][WAYS + way] = key.hi;
    }
    transpose(keys->round[0]);
    for (unsigned round = 1, rcon = 1; round <= 10; round++, rcon = 2 * rcon ^ (rcon >> 7) * 0x11b) {
        vec substituted[8];
        memcpy(substituted, keys->round[round - 1], sizeof substituted);
        sub_bytes(substituted);
        for (int i = 0; i < 8; i++) {
            vec word = rotate_rows(substituted[i] >> 36 & column, 1) ^ (rcon >> i & 1) * 0xf;
            vec k = keys->round[round - 1][i] ^ word;
            k ^= k << 32;
            word = (k >> 32 & column) << 4;
            keys->round[round][i] = k ^ word ^ word << 32;
        }
    }
}

NOINLINE void aes_encrypt(const round_keys *keys, blocks x[WAYS]) {
    vec q[8];
    EACH_WAY(way) {
        q[way] = x[way].lo;
        q[WAYS + way] = x[way].hi;
    }
    transpose(q);
    for (int round = 0; round <= 10; round++) {
        if (round > 0) {
            sub_bytes(q);
            shift_rows(q);
            if (round < 10) mix_columns(q);
        }
        UNROLL for (int i = 0; i < 8; i++) q[i] ^= keys->round[round][i];
    }
    transpose(q);
    EACH_WAY(way) x[way] = (blocks){q[way], q[WAYS + way]};
}

#include "../lanes/all.h"

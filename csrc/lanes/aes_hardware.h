/* AES-128 for back ends with AES instructions, which want whole blocks side by side. `even` holds
 * the blocks of lanes 0, 2, ..., and `odd` those of lanes 1, 3, ... */
#ifndef POPLAR_LANES_AES_HARDWARE_H
#define POPLAR_LANES_AES_HARDWARE_H

#include "primitives.h"

/* From each block, a's low (or high) word and then b's. */
INLINE vec low_words(vec a, vec b);
INLINE vec high_words(vec a, vec b);

/* The key schedule's step: FIPS 197, section 5.2. */
INLINE vec next_round_key(vec previous, int rcon);

/* The whole cipher. An x86 back end may define AES_ROUND and AES_LAST_ROUND in its place. */
INLINE void aes_rounds(const vec keys[11][2], vec x[WAYS][2]);

#define AES_HARDWARE

#ifdef AES_ROUND
INLINE void aes_some_rounds(const vec keys[11][2], vec x[WAYS][2], size_t start, size_t end) {
    UNROLL for (size_t round = start; round < end; round++) {
        UNROLL for (int side = 0; side < 2; side++) {
            vec key = keys[round][side];
            EACH_WAY (way) {
                if (round == 0) x[way][side] ^= key;
                if (round > 0 && round < 10) x[way][side] = AES_ROUND(x[way][side], key);
                if (round == 10) x[way][side] = AES_LAST_ROUND(x[way][side], key);
            }
        }
    }
}

INLINE void aes_rounds(const vec keys[11][2], vec x[WAYS][2]) { aes_some_rounds(keys, x, 0, 11); }
#endif

INLINE void aes_expand(round_keys *keys, blocks key) {
    static const uint8_t rcon[10] = {1, 2, 4, 8, 16, 32, 64, 128, 27, 54};
    vec even = keys->round[0][0] = low_words(key.lo, key.hi);
    vec odd = keys->round[0][1] = high_words(key.lo, key.hi);
    UNROLL for (int round = 1; round <= 10; round++) {
        keys->round[round][0] = even = next_round_key(even, rcon[round - 1]);
        keys->round[round][1] = odd = next_round_key(odd, rcon[round - 1]);
    }
}

INLINE void aes_encrypt(const round_keys *keys, blocks x[WAYS]) {
    vec whole[WAYS][2];
    EACH_WAY(way) {
        whole[way][0] = low_words(x[way].lo, x[way].hi);
        whole[way][1] = high_words(x[way].lo, x[way].hi);
    }
    aes_rounds(keys->round, whole);
    EACH_WAY(way) {
        x[way].lo = low_words(whole[way][0], whole[way][1]);
        x[way].hi = high_words(whole[way][0], whole[way][1]);
    }
}

#endif

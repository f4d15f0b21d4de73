/* What the two ARM back ends share. Optional instructions are in assembly, because compilers
 * disagree on how to enable their intrinsics for part of a program. */
#ifndef POPLAR_BACKEND_NEON_H
#define POPLAR_BACKEND_NEON_H

#include <arm_neon.h>

#define LANES 2
#include "../lanes/vec.h"

#define Q(v) ((uint64x2_t)(v))

INLINE vec mul32(vec a, vec b) { return (vec)vmull_u32(vmovn_u64(Q(a)), vmovn_u64(Q(b))); }
INLINE vec less(vec a, vec b) { return (vec)vcltq_u64(Q(a), Q(b)); }

INLINE vec low_words(vec a, vec b) { return (vec)vzip1q_u64(Q(a), Q(b)); }
INLINE vec high_words(vec a, vec b) { return (vec)vzip2q_u64(Q(a), Q(b)); }

/* AESE adds the key first. The pair in aes_round() stays adjacent, so that the CPU fuses it. */
INLINE vec aes_last_round(vec x, vec key) {
    __asm__(".arch_extension aes\n\taese %0.16b, %1.16b" : "+w"(x) : "w"(key));
    return x;
}

INLINE vec aes_round(vec x, vec key) {
    __asm__(".arch_extension aes\n\taese %0.16b, %1.16b\n\taesmc %0.16b, %0.16b"
            : "+w"(x)
            : "w"(key));
    return x;
}

/* With RotWord of the last word in all four columns, ShiftRows changes nothing. */
INLINE vec next_round_key(vec previous, int rcon) {
    uint8x16_t key = (uint8x16_t)previous, zero = vdupq_n_u8(0);
    vec rotated = (vec)vqtbl1q_u8(key, (uint8x16_t)vdupq_n_u32(0x0c0f0e0d));
    key ^= vextq_u8(zero, key, 12);
    key ^= vextq_u8(zero, key, 8);
    return (vec)key ^ aes_last_round(rotated, (vec)zero) ^ (vec)vdupq_n_u32((uint32_t)rcon);
}

INLINE void aes_rounds(const vec keys[11][2], vec x[WAYS][2]) {
    UNROLL for (int round = 0; round < 10; round++) {
        UNROLL for (int side = 0; side < 2; side++) {
            vec key = keys[round][side];
            EACH_WAY(way) {
                if (round < 9) x[way][side] = aes_round(x[way][side], key);
                if (round == 9) x[way][side] = aes_last_round(x[way][side], key) ^ keys[10][side];
            }
        }
    }
}

#include "../lanes/aes_hardware.h"

#endif

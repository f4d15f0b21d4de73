/* What the two 256-bit back ends share: all but the AES instructions. */
#ifndef POPLAR_BACKEND_AVX2_H
#define POPLAR_BACKEND_AVX2_H

#include <immintrin.h>

#define LANES 4
#include "../lanes/vec.h"

#define YMM(v) ((__m256i)(v))

INLINE vec mul32(vec a, vec b) { return (vec)_mm256_mul_epu32(YMM(a), YMM(b)); }

#define MAX32(a, b) (vec) _mm256_max_epu32(YMM(a), YMM(b))
#define ANY_TOP_BIT(x) _mm256_movemask_pd(_mm256_castsi256_pd(YMM(x)))

/* AVX2 compares signed words only. */
INLINE vec less(vec a, vec b) {
    const uint64_t sign = UINT64_C(1) << 63;
    return (vec)_mm256_cmpgt_epi64(YMM(b ^ sign), YMM(a ^ sign));
}

INLINE vec low_words(vec a, vec b) { return (vec)_mm256_unpacklo_epi64(YMM(a), YMM(b)); }
INLINE vec high_words(vec a, vec b) { return (vec)_mm256_unpackhi_epi64(YMM(a), YMM(b)); }

INLINE __m256i aes_last_round(__m256i x, __m256i key);

/* With RotWord of the last word in all four columns, ShiftRows changes nothing. */
INLINE vec next_round_key(vec previous, int rcon) {
    __m256i key = YMM(previous), rotated = _mm256_shuffle_epi8(key, _mm256_set1_epi32(0x0c0f0e0d));
    key ^= _mm256_bslli_epi128(key, 4);
    key ^= _mm256_bslli_epi128(key, 8);
    return (vec)(key ^ aes_last_round(rotated, _mm256_set1_epi32(rcon)));
}

/* Whole bytes rotate in one shuffle, and a shift by one is an addition, which more ports run. */
INLINE vec rotate(vec x, int n) {
    const vec by8 = {0x0605040302010007, 0x0e0d0c0b0a09080f, 0x0605040302010007,
                     0x0e0d0c0b0a09080f};
    const vec by56 = {0x0007060504030201, 0x080f0e0d0c0b0a09, 0x0007060504030201,
                      0x080f0e0d0c0b0a09};
    if (n == 8 || n == 56) return (vec)_mm256_shuffle_epi8(YMM(x), YMM(n == 8 ? by8 : by56));
    if (n == 1) return (x + x) | x >> 63;
    return x << n | x >> (-n & 63);
}
#define KECCAK_ROTATE rotate

#endif

/* AVX2 with 128-bit AES: Intel since Haswell, and AMD since Zen. */
#include "../backend.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define BACKEND poplar_aesni
#define BACKEND_NAME "aesni"
#define BACKEND_TARGET "avx2,bmi,bmi2,aes"
TARGET_BEGIN(BACKEND_TARGET)

#include "avx2.h"

#define LOWER(v) _mm256_castsi256_si128(YMM(v))
#define UPPER(v) _mm256_extracti128_si256(YMM(v), 1)

INLINE __m256i aes_last_round(__m256i x, __m256i key) {
    return _mm256_set_m128i(_mm_aesenclast_si128(UPPER(x), UPPER(key)),
                            _mm_aesenclast_si128(LOWER(x), LOWER(key)));
}

/* Sixteen blocks would not fit in the registers, so the even lanes go first, and then the odd. */
INLINE void aes_rounds(const vec keys[11][2], vec x[WAYS][2]) {
    UNROLL for (int side = 0; side < 2; side++) {
        __m128i state[WAYS][2];
        EACH_WAY(way) {
            vec whitened = x[way][side] ^ keys[0][side];
            state[way][0] = LOWER(whitened);
            state[way][1] = UPPER(whitened);
        }
        UNROLL for (int round = 1; round <= 10; round++) {
            UNROLL for (int half = 0; half < 2; half++) {
                __m128i key = _mm_loadu_si128((const __m128i *)&keys[round][side] + half);
                EACH_WAY(way) {
                    state[way][half] = round < 10 ? _mm_aesenc_si128(state[way][half], key)
                                                  : _mm_aesenclast_si128(state[way][half], key);
                }
            }
        }
        EACH_WAY(way) x[way][side] = (vec)_mm256_set_m128i(state[way][1], state[way][0]);
    }
}

#include "../lanes/aes_hardware.h"
#include "../lanes/all.h"

TARGET_END
#endif

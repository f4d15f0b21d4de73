/* AVX2 with 256-bit AES: AMD Zen 3, and Intel's cores without AVX-512 since Alder Lake. */
#include "../backend.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define BACKEND poplar_vaes
#define BACKEND_NAME "vaes"
#define BACKEND_TARGET "avx2,bmi,bmi2,aes,vaes"
TARGET_BEGIN(BACKEND_TARGET)

#include "avx2.h"

INLINE __m256i aes_last_round(__m256i x, __m256i key) {
    return _mm256_aesenclast_epi128(x, key);
}

#define AES_ROUND(x, key) (vec) _mm256_aesenc_epi128(YMM(x), YMM(key))
#define AES_LAST_ROUND(x, key) (vec) aes_last_round(YMM(x), YMM(key))
#include "../lanes/aes_hardware.h"
#include "../lanes/all.h"

TARGET_END
#endif

/* AVX-512 with VAES and IFMA: Intel since Ice Lake, and AMD since Zen 4. */
#include "../backend.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define BACKEND poplar_avx512
#define BACKEND_NAME "avx512"
#define NARROWER poplar_vaes
#define BACKEND_TARGET "avx2,bmi,bmi2,aes,vaes,avx512f,avx512dq,avx512bw,avx512ifma"
TARGET_BEGIN(BACKEND_TARGET)

#define LANES 8
#include "../lanes/vec.h"

#define ZMM(v) ((__m512i)(v))

INLINE vec mul32(vec a, vec b) { return (vec)_mm512_mul_epu32(ZMM(a), ZMM(b)); }

#define ADD_IF_LESS(x, y, a, b)                                                                    \
    (vec) _mm512_mask_add_epi64(ZMM(x), _mm512_cmplt_epu64_mask(ZMM(a), ZMM(b)), ZMM(x), ZMM(y))
#define MAX32(a, b) (vec) _mm512_max_epu32(ZMM(a), ZMM(b))
#define ANY_TOP_BIT(x) _mm512_movepi64_mask(ZMM(x))
#define MADD52_LOW(sum, a, b) (vec) _mm512_madd52lo_epu64(ZMM(sum), ZMM(a), ZMM(b))
#define MADD52_HIGH(sum, a, b) (vec) _mm512_madd52hi_epu64(ZMM(sum), ZMM(a), ZMM(b))

/* The constants are the truth tables of a ^ b ^ c and of a ^ (~b & c). */
#define KECCAK_XOR3(a, b, c) (vec) _mm512_ternarylogic_epi64(ZMM(a), ZMM(b), ZMM(c), 0x96)
#define KECCAK_CHI(a, b, c) (vec) _mm512_ternarylogic_epi64(ZMM(a), ZMM(b), ZMM(c), 0xd2)
#define KECCAK_ROTATE(x, n) (vec)((n) ? _mm512_rol_epi64(ZMM(x), n) : ZMM(x))

INLINE vec low_words(vec a, vec b) { return (vec)_mm512_unpacklo_epi64(ZMM(a), ZMM(b)); }
INLINE vec high_words(vec a, vec b) { return (vec)_mm512_unpackhi_epi64(ZMM(a), ZMM(b)); }

/* With RotWord of the last word in all four columns, ShiftRows changes nothing. */
INLINE vec next_round_key(vec previous, int rcon) {
    __m512i key = ZMM(previous), rotated = _mm512_shuffle_epi8(key, _mm512_set1_epi32(0x0c0f0e0d));
    key ^= _mm512_bslli_epi128(key, 4);
    key ^= _mm512_bslli_epi128(key, 8);
    return (vec)(key ^ _mm512_aesenclast_epi128(rotated, _mm512_set1_epi32(rcon)));
}

#define AES_PIPELINED
#define AES_ROUND(x, key) (vec) _mm512_aesenc_epi128(ZMM(x), ZMM(key))
#define AES_LAST_ROUND(x, key) (vec) _mm512_aesenclast_epi128(ZMM(x), ZMM(key))
#include "../lanes/aes_hardware.h"
#include "../lanes/all.h"

TARGET_END
#endif

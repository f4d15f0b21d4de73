/* Stands in for the compiler's header, with the intrinsics that csrc/backend/avx512.c uses. They
 * need only AES-NI, and none branches on its data, so that Valgrind can check their callers. */
#include <stdint.h>
#include <string.h>

#undef TARGET_BEGIN
#undef TARGET_END
#define TARGET_BEGIN(isa)
#define TARGET_END

typedef uint64_t __m512i __attribute__((vector_size(64)));
typedef uint8_t __mmask8;

/* Not inline: the kernel's unrolled loops would take minutes to compile. */
#define INTRINSIC static __attribute__((noinline, unused))
#define EACH_WORD(expression)                                                                      \
    __m512i out;                                                                                   \
    for (int i = 0; i < 8; i++) out[i] = (expression);                                             \
    return out

INTRINSIC __m512i _mm512_set1_epi32(int a) { EACH_WORD((uint32_t)a * UINT64_C(0x100000001)); }
INTRINSIC __m512i _mm512_unpacklo_epi64(__m512i a, __m512i b) {
    EACH_WORD(i % 2 ? b[i - 1] : a[i]);
}
INTRINSIC __m512i _mm512_unpackhi_epi64(__m512i a, __m512i b) {
    EACH_WORD(i % 2 ? b[i] : a[i + 1]);
}
INTRINSIC __m512i _mm512_rol_epi64(__m512i a, int n) { return a << (n & 63) | a >> (-n & 63); }

INTRINSIC __m512i _mm512_mul_epu32(__m512i a, __m512i b) {
    EACH_WORD((a[i] & UINT32_MAX) * (b[i] & UINT32_MAX));
}

#define PRODUCT52(a, b) ((unsigned __int128)((a) << 12 >> 12) * ((b) << 12 >> 12))
INTRINSIC __m512i _mm512_madd52lo_epu64(__m512i sum, __m512i a, __m512i b) {
    EACH_WORD(sum[i] + ((uint64_t)PRODUCT52(a[i], b[i]) << 12 >> 12));
}
INTRINSIC __m512i _mm512_madd52hi_epu64(__m512i sum, __m512i a, __m512i b) {
    EACH_WORD(sum[i] + (uint64_t)(PRODUCT52(a[i], b[i]) >> 52));
}

INTRINSIC __mmask8 _mm512_cmplt_epu64_mask(__m512i a, __m512i b) {
    unsigned mask = 0;
    for (int i = 0; i < 8; i++) mask |= (unsigned)(a[i] < b[i]) << i;
    return (__mmask8)mask;
}

INTRINSIC __m512i _mm512_mask_add_epi64(__m512i source, __mmask8 mask, __m512i a, __m512i b) {
    EACH_WORD(source[i] ^ (mask_of(mask >> i & 1) & (source[i] ^ (a[i] + b[i]))));
}

/* Bit 4 a + 2 b + c of the table is the result. */
INTRINSIC __m512i _mm512_ternarylogic_epi64(__m512i a, __m512i b, __m512i c, int table) {
    __m512i out = {0};
    for (int row = 0; row < 8; row++) {
        if (table >> row & 1) out |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    }
    return out;
}

/* These work on each 128-bit quarter, as the older instruction of the same name does. */
typedef uint64_t quarter __attribute__((vector_size(16)));
#define EACH_QUARTER(instruction)                                                                  \
    for (int i = 0; i < 8; i += 2) {                                                               \
        quarter x = {a[i], a[i + 1]}, y = {b[i], b[i + 1]};                                        \
        __asm__(instruction " %1, %0" : "+x"(x) : "x"(y));                                         \
        a[i] = x[0];                                                                               \
        a[i + 1] = x[1];                                                                           \
    }                                                                                              \
    return a

INTRINSIC __m512i _mm512_aesenc_epi128(__m512i a, __m512i b) { EACH_QUARTER("aesenc"); }
INTRINSIC __m512i _mm512_aesenclast_epi128(__m512i a, __m512i b) { EACH_QUARTER("aesenclast"); }
INTRINSIC __m512i _mm512_shuffle_epi8(__m512i a, __m512i b) { EACH_QUARTER("pshufb"); }

INTRINSIC __m512i _mm512_bslli_epi128(__m512i a, int bytes) {
    __m512i out = {0};
    for (int at = 0; at < 64; at += 16) {
        memcpy((char *)&out + at + bytes, (char *)&a + at, (size_t)(16 - bytes));
    }
    return out;
}

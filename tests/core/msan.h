/* Goes before each back end in the MemorySanitizer build. That tool reports a secret which merely
 * enters an instruction that it has no rule for, so those are spelled out in plain C. */
#if defined(__x86_64__)
#include <immintrin.h>

#undef _mm512_ternarylogic_epi64
#define _mm512_ternarylogic_epi64(a, b, c, table)                                                  \
    __extension__({                                                                                \
        _Static_assert((table) == 0x96 || (table) == 0xd2, "msan.h lacks this truth table");       \
        (table) == 0x96 ? (a) ^ (b) ^ (c) : (a) ^ (~(b) & (c));                                    \
    })

#define _mm256_movemask_pd(x)                                                                      \
    __extension__({                                                                                \
        __v4du tops = (__v4du)(x) >> 63;                                                           \
        (int)(tops[0] | tops[1] << 1 | tops[2] << 2 | tops[3] << 3);                               \
    })
#endif

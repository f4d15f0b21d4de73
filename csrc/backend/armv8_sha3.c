/* ARMv8.2 with the SHA3 instructions as well: Apple's M series, and Neoverse V1 and later. */
#include "../backend.h"

#if defined(__aarch64__)
#define BACKEND poplar_armv8_sha3
#define BACKEND_NAME "armv8-sha3"
#include "neon.h"

#define SHA3(instruction, ...)                                                                     \
    __extension__({                                                                                \
        vec result;                                                                                \
        __asm__(".arch armv8.2-a+aes+sha3\n\t" instruction : "=w"(result) : __VA_ARGS__);          \
        result;                                                                                    \
    })

INLINE vec xor3(vec a, vec b, vec c) {
    return SHA3("eor3 %0.16b, %1.16b, %2.16b, %3.16b", "w"(a), "w"(b), "w"(c));
}

#define KECCAK_XOR3 xor3
#define KECCAK_CHI(a, b, c) SHA3("bcax %0.16b, %1.16b, %2.16b, %3.16b", "w"(a), "w"(c), "w"(b))
#define KECCAK_THETA(left, right) SHA3("rax1 %0.2d, %1.2d, %2.2d", "w"(left), "w"(right))
#define KECCAK_XOR_ROTATE(a, b, n)                                                                 \
    SHA3("xar %0.2d, %1.2d, %2.2d, %3", "w"(a), "w"(b), "i"(-(n) & 63))

#include "../lanes/all.h"
#endif

/* Compiled once for each back end, in place of its source file, which BACKEND_SOURCE names. */
#include "probes.h"

#include BACKEND_SOURCE

#ifdef BACKEND
#ifdef BACKEND_TARGET
TARGET_BEGIN(BACKEND_TARGET)
#endif

/* The cipher alone: no hashing, and where the CPU has AES, no change of layout either. */
static size_t probe_aes(size_t repeats) {
    enum { INDEPENDENT = 4 };
    round_keys keys;
    aes_expand(&keys, (blocks){splat(repeats), splat(1)});
#ifdef AES_HARDWARE
    vec x[INDEPENDENT][WAYS][2] = {{{{0}}}};
#define ENCRYPT(x) aes_rounds(keys.round, x)
#else
    blocks x[INDEPENDENT][WAYS] = {{{{0}, {0}}}};
#define ENCRYPT(x) aes_encrypt(&keys, x)
#endif
    for (size_t i = 0; i < repeats; i++) {
        __asm__ volatile("" : : "r"(x), "r"(&keys) : "memory");
        __typeof__(x[0]) registers;
        vec *from = (vec *)x[i % INDEPENDENT], *to = (vec *)registers;
    UNROLL for (size_t k = 0; k < 2 * WAYS; k++) to[k] = from[k];
        ENCRYPT(registers);
        UNROLL for (size_t k = 0; k < 2 * WAYS; k++) from[k] = to[k];
    }
    __asm__ volatile("" : : "r"(x) : "memory");
    return repeats * WAYS * LANES;
}

static size_t probe_keccak(size_t repeats) {
    _Alignas(64) vec state[25] = {{0}};
    for (size_t i = 0; i < repeats; i++) keccak(state);
    __asm__ volatile("" : : "r"(state) : "memory");
    return repeats * LANES;
}

#ifdef BACKEND_TARGET
TARGET_END
#endif

__attribute__((constructor)) static void announce(void) {
    register_probes((probes){&BACKEND, probe_aes, probe_keccak});
}
#endif

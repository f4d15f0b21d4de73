/* ARMv8 with AES and NEON. */
#include "../backend.h"

#if defined(__aarch64__)
#define BACKEND poplar_armv8
#define BACKEND_NAME "armv8"
#include "neon.h"

/* A shift, and a shift that inserts. */
#define KECCAK_ROTATE(x, n) (vec)((n) ? vsriq_n_u64(vshlq_n_u64(Q(x), n), Q(x), 64 - (n)) : Q(x))

#include "../lanes/all.h"
#endif

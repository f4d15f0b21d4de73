/* The draft's two XOFs (section 6.2), one stream at a time. */
#ifndef POPLAR_XOF_H
#define POPLAR_XOF_H

#include "backend.h"

/* TurboSHAKE's domain bytes: for XofTurboShake128, and for deriving a fixed AES key. */
enum { DOMAIN_XOF = 1, DOMAIN_FIXED_KEY = 2 };

/* A tag's class and usage (draft, sections 6.2.3, 8.2 and 8.3.4), as class << 16 | usage. */
typedef enum {
    USAGE_SHARD_RAND = 1,
    USAGE_CORR_INNER = 2,
    USAGE_CORR_LEAF = 3,
    USAGE_VERIFY_RAND = 4,
    USAGE_CHALLENGE = 0x8000, /* Our own: the common challenge. */
    USAGE_EXTEND = 1 << 16 | 0,
    USAGE_CONVERT = 1 << 16 | 1,
    USAGE_MASK = 1 << 16 | 2 /* Our own: the bytes of a bound leaf. */
} usage;

void poplar_absorb(sponge *s, const void *data, size_t size);
void poplar_finish(sponge *s, uint8_t domain);
void poplar_squeeze(sponge *s, void *out, size_t size);

/* Starts a sponge with the scheme's tag for `use`, behind its length. */
void poplar_absorb_tag(sponge *s, const poplar_scheme *scheme, usage use);

/* Starts an XofTurboShake128 up to its binder. With a NULL seed, it stops before the seed. */
void poplar_xof_start(sponge *s, const poplar_scheme *scheme, usage use, const void *seed,
                      uint8_t seed_size);

block poplar_fixed_key(const poplar_scheme *scheme, usage use, const uint8_t *nonce);

/* A stream of bytes: from a finished sponge, or from fixed-key AES if `key` is set. */
typedef struct {
    sponge sponge;
    const poplar_backend *backend;
    const aes_key *key;
    block seed;
    uint64_t counter;
} xof;

void poplar_xof_start_aes(xof *x, const poplar_backend *backend, const aes_key *key, block seed);

/* The next n elements: the draft's next() for bytes, and next_vec() for a field. */
void poplar_xof_next(xof *x, poplar_group group, size_t n, void *out);

#endif

/* What a back end offers the rest of the core. lanes/all.h builds one from a few primitives. */
#ifndef POPLAR_BACKEND_H
#define POPLAR_BACKEND_H

#include "poplar.h"
#include "util.h"

#define MAX_LANES POPLAR_BLOCK_UNIT

/* Compiles the functions between the two for an instruction set, which no other code then uses. */
#if defined(__clang__)
#define TARGET_BEGIN(isa)                                                                          \
    PRAGMA(clang attribute push(__attribute__((target(isa))), apply_to = function))
#define TARGET_END PRAGMA(clang attribute pop)
#else
#define TARGET_BEGIN(isa) PRAGMA(GCC push_options) PRAGMA(GCC target(isa))
#define TARGET_END PRAGMA(GCC pop_options)
#endif

typedef struct {
    uint64_t lo, hi;
} block;

/* An expanded AES key, in the back end's own form. */
typedef struct {
    _Alignas(64) uint8_t bytes[1408];
} aes_key;

#define RATE_WORDS 21
#define RATE (8 * RATE_WORDS)

typedef struct {
    uint64_t state[25];
    size_t at; /* In bytes. While squeezing, RATE means that the next block is due. */
} sponge;

/* One report on its way down the tree in key generation. */
typedef struct {
    const uint8_t *index;
    const uint64_t *authenticators;
    block extend_key, convert_key;
    block seed[2];
    uint64_t control[2];
    uint8_t *public_share;
} key_path;

struct poplar_backend {
    const char *name;
    size_t lanes;
    /* If set, it runs wherever this does, and is quicker when its fewer lanes are enough. */
    const poplar_backend *narrower;

    void (*expand_key)(aes_key *expanded, block key);
    /* XofFixedKeyAes128's hash_block(), in place. */
    void (*hash)(const aes_key *key, block *blocks, size_t n);
    /* Squeezes `blocks` whole blocks from each of n finished sponges, `spacing` words apart. */
    void (*squeeze)(sponge *sponges, size_t n, size_t blocks, uint64_t *out, size_t spacing);
    /* Writes the corrections of every level but the last, for n <= lanes reports. */
    void (*generate)(const poplar_scheme *scheme, key_path *paths, size_t n);

    void (*make_heads)(const poplar_scheme *scheme, uint32_t agg_id, size_t n, size_t capacity,
                       const uint8_t *nonces, const uint8_t *input_shares, uint8_t *heads);
    /* Writes prefix i's part of an inner level's common challenge, in the back end's own form. */
    void (*put_weights)(uint8_t *challenge, size_t i, uint64_t r);
    void (*level)(const poplar_scheme *scheme, const poplar_level_args *args);
};

extern const poplar_backend poplar_avx512, poplar_vaes, poplar_aesni;
extern const poplar_backend poplar_armv8_sha3, poplar_armv8, poplar_portable;

#endif

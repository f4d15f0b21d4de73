/* XofFixedKeyAes128 with a different key in every lane. */
#ifndef POPLAR_LANES_HASH_H
#define POPLAR_LANES_HASH_H

#include "field64.h"
#ifdef AES_PIPELINED
#include "aes_hardware.h"
#endif

_Static_assert(sizeof(round_keys) <= sizeof(aes_key), "aes_key holds any back end's round keys");

INLINE blocks sigma(blocks x) { return (blocks){x.hi, x.hi ^ x.lo}; }

/* The draft's hash_block(), in place. */
INLINE void hash(const round_keys *keys, blocks x[WAYS]) {
    blocks plain[WAYS];
    EACH_WAY (way) x[way] = plain[way] = sigma(x[way]);
    aes_encrypt(keys, x);
    EACH_WAY (way) x[way] = (blocks){x[way].lo ^ plain[way].lo, x[way].hi ^ plain[way].hi};
}

/* HASH_EACH calls output(context, i, the hash of input(context, i)) for each i below n, in order.
 * n is a multiple of WAYS. An output must not change any input. */
#ifdef AES_PIPELINED
/* The CPU does not look far enough ahead to overlap one batch's rounds with another's input and
 * output, so the code interleaves them: `busy` is in the rounds while `idle` is replaced. It
 * takes 32 registers. */
INLINE void hash_enter(const round_keys *keys, blocks input, vec whole[2]) {
    blocks plain = sigma(input);
    whole[0] = low_words(plain.lo, plain.hi) ^ keys->round[0][0];
    whole[1] = high_words(plain.lo, plain.hi) ^ keys->round[0][1];
}

INLINE blocks hash_leave(blocks input, const vec whole[2]) {
    blocks plain = sigma(input);
    return (blocks){low_words(whole[0], whole[1]) ^ plain.lo,
                    high_words(whole[0], whole[1]) ^ plain.hi};
}

#define HASH_EACH(keys, n, context, input, output)                                                 \
    do {                                                                                           \
        vec busy[WAYS][2], idle[WAYS][2] = {{{0}}};                                                \
        size_t end = (n);                                                                          \
        if (end == 0) break;                                                                       \
        EACH_WAY (way) hash_enter(keys, input(context, way), busy[way]);                           \
        for (size_t at = 0; at < end; at += WAYS) {                                                \
            __asm__("" ::: "memory"); /* Or the round keys would take all the registers. */        \
            EACH_WAY (way) {                                                                       \
                size_t before = at - WAYS + way, after = at + WAYS + way;                          \
                aes_some_rounds((keys)->round, busy, 1 + 10 * way / WAYS,                          \
                                1 + 10 * (way + 1) / WAYS);                                        \
                if (at > 0)                                                                        \
                    output(context, before, hash_leave(input(context, before), idle[way]));        \
                if (at + WAYS < end) hash_enter(keys, input(context, after), idle[way]);           \
            }                                                                                      \
            EACH_WAY (way) {                                                                       \
                UNROLL for (int half = 0; half < 2; half++) {                                      \
                    vec done = busy[way][half];                                                    \
                    busy[way][half] = idle[way][half];                                             \
                    idle[way][half] = done;                                                        \
                }                                                                                  \
            }                                                                                      \
        }                                                                                          \
        EACH_WAY (way) {                                                                           \
            size_t last = end - WAYS + way;                                                        \
            output(context, last, hash_leave(input(context, last), idle[way]));                    \
        }                                                                                          \
    } while (0)
#else
#define HASH_EACH(keys, n, context, input, output)                                                 \
    for (size_t at = 0, end = (n); at < end; at += WAYS) {                                         \
        blocks batch[WAYS];                                                                        \
        EACH_WAY (way) batch[way] = input(context, at + way);                                      \
        hash(keys, batch);                                                                         \
        EACH_WAY (way) output(context, at + way, batch[way]);                                      \
    }
#endif

/* The input whose hash is block number `counter` of a seed's stream. */
INLINE blocks at_block(blocks seed, uint64_t counter) {
    return (blocks){seed.lo ^ counter, seed.hi};
}

/* The two Field64 elements that convert() draws from `seed`, when block 1 may not be enough. */
NOINLINE void resample_values(const round_keys *keys, const blocks *seed, blocks *values) {
    vec drawn[2] = {{0}};
    size_t have[LANES] = {0}, missing = 2 * LANES;
    for (uint64_t counter = 1; missing > 0; counter += WAYS) {
        blocks x[WAYS];
        EACH_WAY (way) x[way] = at_block(*seed, counter + way);
        hash(keys, x);
        for (size_t lane = 0; lane < LANES; lane++) {
            for (size_t i = 0; i < 2 * WAYS && have[lane] < 2; i++) {
                uint64_t draw = i % 2 ? x[i / 2].hi[lane] : x[i / 2].lo[lane];
                if (!poplar_declassify(draw < P64)) continue;
                drawn[have[lane]++][lane] = draw;
                missing--;
            }
        }
    }
    *values = (blocks){drawn[0], drawn[1]};
}

static void expand_one_key(aes_key *expanded, block key) {
    aes_expand((round_keys *)expanded, (blocks){splat(key.lo), splat(key.hi)});
}

static void hash_with_one_key(const aes_key *key, block *data, size_t n) {
    for (size_t start = 0; start < n; start += WAYS * LANES) {
        size_t count = min_size(WAYS * LANES, n - start);
        blocks x[WAYS] = {{{0}, {0}}};
        for (size_t i = 0; i < count; i++) {
            x[i / LANES].lo[i % LANES] = data[start + i].lo;
            x[i / LANES].hi[i % LANES] = data[start + i].hi;
        }
        hash((const round_keys *)key, x);
        for (size_t i = 0; i < count; i++) {
            data[start + i] = (block){x[i / LANES].lo[i % LANES], x[i / LANES].hi[i % LANES]};
        }
    }
}

#endif

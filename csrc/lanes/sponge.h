/* TurboSHAKE128 with a different stream in every lane. */
#ifndef POPLAR_LANES_SPONGE_H
#define POPLAR_LANES_SPONGE_H

#include "field64.h"

#include "../keccak.h"

/* All lanes are at the same place: in bytes while absorbing, and in words while squeezing. */
typedef struct {
    vec state[25];
    size_t at;
} sponges;

/* Every lane goes on from what `start` has absorbed. */
INLINE void sponges_from(sponges *s, const sponge *start) {
    for (size_t i = 0; i < 25; i++) s->state[i] = splat(start->state[i]);
    s->at = start->at;
}

/* Absorbs the low `size` bytes of each lane, 1 to 8. The bytes above them are zero. */
INLINE void absorb(sponges *s, vec word, size_t size) {
    size_t offset = s->at % 8;
    s->state[s->at / 8] ^= word << 8 * offset;
    s->at += size;
    if (s->at >= RATE) {
        keccak(s->state);
        s->at -= RATE;
    }
    if (offset + size > 8) s->state[s->at / 8] ^= word >> (64 - 8 * offset);
}

INLINE void absorb_blocks(sponges *s, blocks b) {
    absorb(s, b.lo, 8);
    absorb(s, b.hi, 8);
}

INLINE void absorb_level(sponges *s, uint32_t level) {
    absorb(s, splat(__builtin_bswap16((uint16_t)level)), 2);
}

static void absorb_common(sponges *s, const uint8_t *bytes, size_t size) {
    for (; size >= 8; bytes += 8, size -= 8) absorb(s, splat(load64(bytes)), 8);
    for (; size > 0; bytes++, size--) absorb(s, splat(*bytes), 1);
}

INLINE void finish(sponges *s, uint8_t domain) {
    s->state[s->at / 8] ^= (uint64_t)domain << 8 * (s->at % 8);
    s->state[RATE_WORDS - 1] ^= UINT64_C(1) << 63;
    s->at = RATE_WORDS;
}

INLINE vec squeeze(sponges *s) {
    if (s->at == RATE_WORDS) {
        keccak(s->state);
        s->at = 0;
    }
    return s->state[s->at++];
}

/* Once a lane has resampled, it is ahead of the others, so `at` has a word position for each. */
NOINLINE void sample_lane_by_lane(vec state[25], vec *at, size_t n, vec *out) {
    for (size_t lane = 0; lane < LANES; lane++) {
        for (size_t i = 0; i < n;) {
            if ((*at)[lane] == RATE_WORDS) {
                vec next[25];
                memcpy(next, state, sizeof next);
                keccak(next);
                for (size_t word = 0; word < 25; word++) state[word][lane] = next[word][lane];
                (*at)[lane] = 0;
            }
            uint64_t draw = state[(*at)[lane]][lane];
            (*at)[lane] += 1;
            if (poplar_declassify(draw < P64)) out[i++][lane] = draw;
        }
    }
}

/* The next n Field64 elements of finished sponges. */
static void sample(vec state[25], vec *at, size_t n, vec *out) {
    uint64_t word = (*at)[0], apart = 0;
    EACH_LANE (lane) apart |= (*at)[lane] ^ word;
    if (!apart) {
        while (n > 0) {
            if (word == RATE_WORDS) {
                keccak(state);
                word = 0;
            }
            size_t count = min_size(n, (size_t)(RATE_WORDS - word));
            vec seen = {0};
            for (size_t i = 0; i < count; i++) seen = watch(seen, out[i] = state[word + i]);
            if (UNLIKELY(any_suspect(seen))) break;
            word += count;
            out += count;
            n -= count;
        }
        *at = splat(word);
    }
    if (UNLIKELY(n > 0)) sample_lane_by_lane(state, at, n, out);
}

/* The same, faster where a block is due. `out` has room for n rounded up to whole blocks. */
NOINLINE void sample_blocks(vec state[25], vec *at, size_t n, vec *out) {
    if (LIKELY(n > 0 && !ANY_TOP_BIT(*at - RATE_WORDS))) {
        vec next[25], seen = {0};
        size_t done = 0;
    UNROLL for (int i = 0; i < 25; i++) next[i] = state[i];
        for (; done < n; done += RATE_WORDS) {
            keccak_rounds(next);
            UNROLL for (int i = 0; i < RATE_WORDS; i++) seen = watch(seen, out[done + i] = next[i]);
        }
        if (LIKELY(!any_suspect(seen))) {
            UNROLL for (int i = 0; i < 25; i++) state[i] = next[i];
            *at = splat(RATE_WORDS + n - done);
            return;
        }
    }
    sample(state, at, n, out);
}

static void squeeze_streams(sponge *streams, size_t n, size_t count, uint64_t *out, size_t spacing) {
    for (size_t start = 0; start < n; start += LANES) {
        size_t lanes = min_size(LANES, n - start);
        vec state[25] = {{0}};
        for (size_t lane = 0; lane < lanes; lane++) {
            for (size_t i = 0; i < 25; i++) state[i][lane] = streams[start + lane].state[i];
        }
        for (size_t done = 0; done < count; done++) {
            keccak(state);
            for (size_t lane = 0; lane < lanes; lane++) {
                uint64_t *words = out + (start + lane) * spacing + done * RATE_WORDS;
    UNROLL for (size_t i = 0; i < RATE_WORDS; i++) words[i] = state[i][lane];
            }
        }
        for (size_t lane = 0; lane < lanes; lane++) {
            for (size_t i = 0; i < 25; i++) streams[start + lane].state[i] = state[i][lane];
        }
    }
}

#endif

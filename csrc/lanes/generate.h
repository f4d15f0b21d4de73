/* The paper's Gen (draft, section 8.3.2) above the last level, with a report in every lane.
 * poplar_tree_gen_next() in tree.c is the same on one report, and is the easier one to read. */
#ifndef POPLAR_LANES_GENERATE_H
#define POPLAR_LANES_GENERATE_H

#include "hash.h"

_Static_assert(WAYS == 4, "each hash takes two blocks from each of two parties");

/* Levels whose corrections are computed, and then copied to the public shares, together. */
#define STRETCH 32

typedef struct {
    round_keys extend_keys, convert_keys;
    blocks seed[2];
    vec control[2]; /* As masks. */
} paths;

typedef struct {
    vec index, controls; /* A bit and two bits for each level. */
    vec authenticators[STRETCH];
    blocks seeds[STRETCH], values[STRETCH];
} stretch;

INLINE vec choose(vec mask, vec if_set, vec if_clear) {
    return if_clear ^ (mask & (if_set ^ if_clear));
}

/* Blocks 0 and 1 of party 0's stream, and then of party 1's. */
INLINE void hash_both(const round_keys *keys, const blocks seed[2], blocks x[WAYS]) {
    EACH_WAY (way) x[way] = at_block(seed[way / 2], way % 2);
    hash(keys, x);
}

/* The path keeps the child that the index names, and loses the other. */
INLINE void extend_paths(paths *p, stretch *s, size_t i) {
    blocks x[WAYS];
    hash_both(&p->extend_keys, p->seed, x);
    vec keep_right = mask_of_bits(s->index >> (STRETCH - 1 - i));
    vec left = x[0].lo ^ x[2].lo, right = x[1].lo ^ x[3].lo; /* The XOR of both parties' words. */
    /* The seed correction is the XOR of the two seeds on the side that is lost. */
    blocks correction = {choose(keep_right, left, right) & ~UINT64_C(1),
                         choose(keep_right, x[0].hi ^ x[2].hi, x[1].hi ^ x[3].hi)};
    vec left_control = ~(left ^ keep_right) & 1, right_control = (right ^ keep_right) & 1;
    s->seeds[i] = correction;
    s->controls |= (left_control | right_control << 1) << 2 * i;

    /* With the control correction in bit 0, one XOR corrects the seed and the control bit. */
    correction.lo |= choose(keep_right, right_control, left_control);
    UNROLL for (int party = 0; party < 2; party++) {
        blocks keep = {choose(keep_right, x[2 * party + 1].lo, x[2 * party].lo),
                       choose(keep_right, x[2 * party + 1].hi, x[2 * party].hi)};
        keep.lo ^= p->control[party] & correction.lo;
        keep.hi ^= p->control[party] & correction.hi;
        p->seed[party] = (blocks){keep.lo & ~UINT64_C(1), keep.hi};
        p->control[party] = mask_of_bits(keep.lo);
    }
}

/* The paper's W_CW: beta - w0 + w1, negated under the mask. */
INLINE vec value_correction(vec beta, vec w0, vec w1, vec negate) {
    vec difference = v64_sub(beta, v64_sub(w0, w1));
    return v64_sub(difference & ~negate, difference & negate);
}

INLINE void convert_paths(paths *p, stretch *s, size_t i) {
    blocks x[WAYS];
    hash_both(&p->convert_keys, p->seed, x);
    blocks w0 = x[1], w1 = x[3];
    if (UNLIKELY(any_suspect(watch(watch(watch(watch(splat(0), w0.lo), w0.hi), w1.lo), w1.hi)))) {
        blocks again[2];
        resample_values(&p->convert_keys, &p->seed[0], &again[0]);
        resample_values(&p->convert_keys, &p->seed[1], &again[1]);
        w0 = again[0];
        w1 = again[1];
    }
    p->seed[0] = x[0];
    p->seed[1] = x[2];
    s->values[i] = (blocks){value_correction(splat(1), w0.lo, w1.lo, p->control[1]),
                            value_correction(s->authenticators[i], w0.hi, w1.hi, p->control[1])};
}

INLINE void put_blocks(uint8_t *out, const blocks *from, size_t n, size_t lane) {
    for (size_t i = 0; i < n; i++) {
        store64(out + 16 * i, from[i].lo[lane]);
        store64(out + 16 * i + 8, from[i].hi[lane]);
    }
}

static void gen_paths(const poplar_scheme *scheme, key_path *reports, size_t n) {
    int has_values = scheme->kind != POPLAR_HISTOGRAM;
    paths p = {.control = {splat(0), ~splat(0)}};
    stretch s = {.index = {0}};
    blocks extend_key = {{0}, {0}}, convert_key = {{0}, {0}};
    for (size_t lane = 0; lane < n; lane++) {
        put_lane(&extend_key, lane, reports[lane].extend_key);
        put_lane(&convert_key, lane, reports[lane].convert_key);
        put_lane(&p.seed[0], lane, reports[lane].seed[0]);
        put_lane(&p.seed[1], lane, reports[lane].seed[1]);
    }
    aes_expand(&p.extend_keys, extend_key);
    aes_expand(&p.convert_keys, convert_key);

    for (size_t level = 0; level < last_level(scheme); level += STRETCH) {
        size_t count = min_size(STRETCH, last_level(scheme) - level);
        for (size_t lane = 0; lane < n; lane++) {
            uint32_t bits = 0;
            memcpy(&bits, reports[lane].index + level / 8, (count + 7) / 8);
            s.index[lane] = __builtin_bswap32(bits);
            for (size_t i = 0; has_values && i < count; i++) {
                s.authenticators[i][lane] = reports[lane].authenticators[level + i];
            }
        }
        s.controls = splat(0);
        for (size_t i = 0; i < count; i++) {
            extend_paths(&p, &s, i);
            if (has_values) convert_paths(&p, &s, i);
        }
        for (size_t lane = 0; lane < n; lane++) {
            uint8_t *out = reports[lane].public_share;
            uint64_t controls = s.controls[lane];
            memcpy(out + level / 4, &controls, (count + 3) / 4);
            put_blocks(out + seed_correction_at(scheme, level), s.seeds, count, lane);
            if (has_values) {
                put_blocks(out + values_at(scheme) + INNER_PAIR * level, s.values, count, lane);
            }
        }
    }

    for (size_t lane = 0; lane < n; lane++) {
        for (int party = 0; party < 2; party++) {
            reports[lane].seed[party] = (block){p.seed[party].lo[lane], p.seed[party].hi[lane]};
            reports[lane].control[party] = p.control[party][lane] & 1;
        }
    }
}

#endif

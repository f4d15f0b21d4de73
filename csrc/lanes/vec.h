/* A vector with one 64-bit word for each of LANES reports. A back end defines LANES before it
 * includes anything in this folder. */
#ifndef POPLAR_LANES_VEC_H
#define POPLAR_LANES_VEC_H

#include "../element.h"
#include "../tree.h"

#ifndef LANES /* For a header that is compiled alone. */
#define LANES 2
#endif

typedef uint64_t vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t row_vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t signed_vec __attribute__((vector_size(8 * LANES)));
typedef uint32_t vec32 __attribute__((vector_size(8 * LANES)));

/* A 128-bit block for each report. */
typedef struct {
    vec lo, hi;
} blocks;

#define EACH_LANE(lane) UNROLL for (size_t lane = 0; lane < LANES; lane++)
#define EACH_WAY(way) UNROLL for (size_t way = 0; way < WAYS; way++)

INLINE vec splat(uint64_t word) { return (vec){0} + word; }

/* All ones where bit 0 is set. */
INLINE vec mask_of_bits(vec bits) { return -(bits & 1); }

/* All ones where bit 63 is set. */
INLINE vec mask_of_tops(vec bits) { return (vec)((signed_vec)bits >> 63); }

INLINE void put_lane(blocks *b, size_t lane, block value) {
    b->lo[lane] = value.lo;
    b->hi[lane] = value.hi;
}

#ifdef POPLAR_DEBUG
/* For BOUND(): whether every lane is at most `limit`. It runs in the innermost loops and reads
 * only its arguments, so the sanitizers leave it alone. */
NOINLINE __attribute__((unused, no_sanitize("address", "thread", "undefined"))) int
at_most(vec x, uint64_t limit) {
    int within = 1;
    EACH_LANE (lane) within &= x[lane] <= limit;
    return within;
}
#endif

#endif

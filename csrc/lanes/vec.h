/* A vector with one 64-bit word for each of LANES reports. The includer defines LANES. */
#ifndef POPLAR_LANES_VEC_H
#define POPLAR_LANES_VEC_H

#include "../element.h"
#include "../tree.h"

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

#endif

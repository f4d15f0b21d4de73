/* Where things lie in encoded shares (draft, section 8.2.6), in rows and in plans. */
#ifndef POPLAR_LAYOUT_H
#define POPLAR_LAYOUT_H

#include "backend.h"

#define CORR_SEED_SIZE 32
/* Each level has a vote and an authenticator in the public share, and (A, B) in an input share. */
#define INNER_PAIR (2 * POPLAR_FIELD64)
#define LEAF_PAIR (2 * POPLAR_FIELD255)

INLINE uint32_t last_level(const poplar_scheme *scheme) { return scheme->bits - 1; }

/* The levels that hold Field64 values. */
INLINE size_t inner_levels(const poplar_scheme *scheme) {
    return scheme->kind == POPLAR_HISTOGRAM ? 0 : last_level(scheme);
}

/* Offsets into a public share. */
INLINE size_t seed_correction_at(const poplar_scheme *scheme, size_t level) {
    return (scheme->bits + 3) / 4 + POPLAR_SEED_SIZE * level;
}
INLINE size_t values_at(const poplar_scheme *scheme) {
    return seed_correction_at(scheme, scheme->bits);
}
INLINE size_t leaf_values_at(const poplar_scheme *scheme) {
    return values_at(scheme) + INNER_PAIR * inner_levels(scheme);
}

/* A level's two control corrections: the left child's in bit 0, the right child's in bit 1. */
INLINE uint64_t control_corrections(const uint8_t *public_share, size_t level) {
    return (uint64_t)(public_share[level / 4] >> 2 * (level % 4)) & 3;
}

/* Levels are written in order, so the first of each byte clears it. */
INLINE void put_control_corrections(uint8_t *public_share, size_t level, uint64_t both) {
    uint64_t before = level % 4 ? public_share[level / 4] : 0;
    public_share[level / 4] = (uint8_t)(before | both << 2 * (level % 4));
}

/* Offsets into an input share, which starts with the key. */
#define CORR_SEED_AT POPLAR_SEED_SIZE
#define CORRELATIONS_AT (CORR_SEED_AT + CORR_SEED_SIZE)
INLINE size_t leaf_correlation_at(const poplar_scheme *scheme) {
    return CORRELATIONS_AT + INNER_PAIR * inner_levels(scheme);
}

/* A row holds, for each group of `lanes` reports, one vector for each of these words: the seed
 * correction, the value corrections, and the share of (A, B). After all the groups comes one byte
 * of control corrections for each report. */
enum { ROW_SEED = 0, ROW_VALUES = 2, ROW_INNER_CORRELATION = 4, ROW_LEAF_CORRELATION = 10 };
INLINE size_t row_words(const poplar_scheme *scheme, uint32_t level) {
    return level == last_level(scheme) ? 18 : scheme->kind == POPLAR_HISTOGRAM ? 2 : 6;
}

/* The kernel handles this many nodes at once, so lists of nodes are padded to a multiple. */
#define WAYS 4

/* A plan has an entry for each step down the tree. The step's parents are all the nodes that the
 * step before it made (or the root), and then some of the kept nodes. An entry holds three padded
 * counts; the positions of those kept nodes; and for each child, 2 * (its parent's place) + its
 * bit. */
enum { PLAN_WALKED, PLAN_KEPT, PLAN_CHILDREN, PLAN_LISTS };

/* The most that one prefix takes in a common challenge. */
#define CHALLENGE_BYTES 96

/* The walked and the kept parents of a step are padded separately. */
INLINE size_t most_parents(size_t width) { return round_up(width, WAYS) + WAYS; }

/* Nodes are the control bits, 64 to a word from the top, and then two words for each seed. */
INLINE size_t control_words(size_t width) { return (width + 63) / 64; }
INLINE size_t nodes_words(size_t width) { return control_words(width) + 2 * round_up(width, WAYS); }

#endif

/* One key's walk through the tree (draft, section 8.3), for every kind of point function. */
#ifndef POPLAR_TREE_H
#define POPLAR_TREE_H

#include "layout.h"
#include "xof.h"

typedef struct {
    poplar_scheme scheme;
    const uint8_t *nonce;
    aes_key extend_key, convert_key;
} tree;

typedef struct {
    block seed;
    uint64_t control;
} node;

INLINE block load_block(const uint8_t *in) { return (block){load64(in), load64(in + 8)}; }

/* The child `bit`, from its half of the parent's expansion. */
INLINE node tree_child(block half, uint64_t parent_control, block seed_correction,
                       uint64_t corrections, uint64_t bit) {
    uint64_t mask = mask_of(parent_control);
    return (node){{(half.lo & ~UINT64_C(1)) ^ (mask & seed_correction.lo),
                   half.hi ^ (mask & seed_correction.hi)},
                  (half.lo ^ (mask & corrections >> bit)) & 1};
}

void poplar_tree_init(tree *t, const poplar_point_params *params, poplar_kind kind);

/* Writes the seed and control corrections of `level`, and moves both nodes to the child `bit`. */
void poplar_tree_generate(const tree *t, uint32_t level, uint64_t bit, node nodes[2],
                          uint8_t *public_share);

node poplar_tree_step(const tree *t, const uint8_t *public_share, uint32_t level, uint64_t bit,
                      node parent);

/* The draft's convert(): replaces the node's seed, and leaves `x` at the node's value. */
void poplar_tree_convert(const tree *t, uint32_t level, node *n, xof *x);

/* The bound leaf: starts `x` at the value of the leaf `index`. */
void poplar_tree_bind(const tree *t, poplar_group group, const uint8_t *index, node leaf, xof *x);

/* Writes the correction that makes n elements of the two streams into shares of `beta`.
 * `control` is aggregator 1's control bit. */
void poplar_tree_program(xof streams[2], uint64_t control, poplar_group group, const uint8_t *beta,
                         size_t n, uint8_t *correction);

/* Writes an aggregator's share of n elements. */
void poplar_tree_value(xof *x, uint64_t control, uint32_t agg_id, poplar_group group,
                       const uint8_t *correction, size_t n, uint8_t *value);

#endif

/* One key's walk through the tree, for every kind of point function: the steps of Gen and EvalNext
 * in the paper's figure "Incremental DPF", and of the draft's section 8.3.
 *
 *   the paper    here
 *   s, t         a node's seed and control bit
 *   G            extend()
 *   s_CW, t_CW   a level's seed correction, and its two control corrections
 *   W_CW         its value correction */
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

/* A child, from its half of G's output. Only bit 0 of the control correction counts. */
INLINE node tree_child(block half, uint64_t parent_control, block seed_correction,
                       uint64_t control_correction) {
    uint64_t mask = mask_of(parent_control);
    return (node){{(half.lo & ~UINT64_C(1)) ^ (mask & seed_correction.lo),
                   half.hi ^ (mask & seed_correction.hi)},
                  (half.lo ^ (mask & control_correction)) & 1};
}

void poplar_tree_init(tree *t, const poplar_point_params *params, poplar_kind kind);

/* One level of Gen, up to Convert. Writes the seed and control corrections of `level`, and moves
 * both parties' nodes to the child `bit`. */
void poplar_tree_gen_next(const tree *t, uint32_t level, uint64_t bit, node nodes[2],
                          uint8_t *public_share);

/* EvalNext, up to Convert: the child `bit`, which is public. */
node poplar_tree_eval_next(const tree *t, const uint8_t *public_share, uint32_t level, uint64_t bit,
                           node parent);

/* Convert: replaces the node's seed, and leaves `x` at the node's value. */
void poplar_tree_convert(const tree *t, uint32_t level, node *n, xof *x);

/* The bound leaf: starts `x` at the value of the leaf `index`. */
void poplar_tree_bind(const tree *t, poplar_group group, const uint8_t *index, node leaf, xof *x);

/* The end of a level of Gen. Writes W_CW, which makes n elements of the two streams into shares of
 * `beta`. `control` is aggregator 1's control bit. */
void poplar_tree_correct(xof streams[2], uint64_t control, poplar_group group, const uint8_t *beta,
                         size_t n, uint8_t *correction);

/* The end of EvalNext. Writes y, an aggregator's share of n elements. */
void poplar_tree_value(xof *x, uint64_t control, uint32_t agg_id, poplar_group group,
                       const uint8_t *correction, size_t n, uint8_t *value);

#endif

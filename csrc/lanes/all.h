/* Builds a back end. Everything in this folder is written once, on vectors with a report in each
 * lane, and compiled into each back end. The includer defines:
 *
 *   LANES, BACKEND, BACKEND_NAME
 *   vec mul32(vec a, vec b)         the products of the low 32 bits
 *   vec less(vec a, vec b)          all ones where a < b, in constant time
 *   round_keys                      one expanded AES-128 key for each lane
 *   void aes_expand(round_keys *, blocks key)
 *   void aes_encrypt(const round_keys *, blocks x[WAYS])
 *
 * With AES instructions, aes_hardware.h supplies the last three. The includer may also define
 * ADD_IF_LESS (for less), MAX32 and ANY_TOP_BIT (see field64.h), MADD52_LOW and MADD52_HIGH
 * (moments.h), AES_PIPELINED (hash.h), NARROWER (backend.h), and the macros of keccak.h.
 */
#include "vec.h"

INLINE vec splat(uint64_t word) { return (vec){0} + word; }

/* All ones where bit 0 is set. */
INLINE vec mask_of_bits(vec bits) { return -(bits & 1); }

/* All ones where bit 63 is set. */
INLINE vec mask_of_tops(vec bits) { return (vec)((signed_vec)bits >> 63); }

INLINE void put_lane(blocks *b, size_t lane, block value) {
    b->lo[lane] = value.lo;
    b->hi[lane] = value.hi;
}

/* The order matters: each file builds on those before it. */
// clang-format off
#include "field64.h"
#include "moments.h"
#include "field255.h"
#include "sponge.h"
#include "hash.h"
#include "generate.h"
#include "group.h"
#include "walk.h"
#include "inner.h"
#include "leaf.h"
#include "level.h"
// clang-format on

const poplar_backend BACKEND = {
    .name = BACKEND_NAME,
    .lanes = LANES,
#ifdef NARROWER
    .narrower = &NARROWER,
#endif
    .expand_key = expand_one_key,
    .hash = hash_with_one_key,
    .squeeze = squeeze_streams,
    .generate = generate_paths,
    .make_heads = make_heads,
    .level = evaluate_level,
};

/* What a back end supplies. Everything else in this folder is written once on top of it, with a
 * report in each lane, and is compiled into each back end.
 *
 * A back end may also define these before it includes all.h, to use better instructions:
 *
 *   ADD_IF_LESS, MAX32, ANY_TOP_BIT   field64.h
 *   MADD52_LOW, MADD52_HIGH           moments.h
 *   AES_PIPELINED                     hash.h
 *   KECCAK_...                        ../keccak.h */
#ifndef POPLAR_LANES_PRIMITIVES_H
#define POPLAR_LANES_PRIMITIVES_H

#include "vec.h"

/* The products of the low 32 bits. */
INLINE vec mul32(vec a, vec b);

#ifndef ADD_IF_LESS
/* All ones where a < b, in constant time. */
INLINE vec less(vec a, vec b);
#endif

#ifndef ROUND_KEY_VECTORS /* Bitsliced AES needs more. */
#define ROUND_KEY_VECTORS 2
#endif

/* One expanded AES-128 key for each lane. */
typedef struct {
    vec round[11][ROUND_KEY_VECTORS];
} round_keys;

/* With AES instructions, aes_hardware.h supplies these two. */
static void aes_expand(round_keys *keys, blocks key);
static void aes_encrypt(const round_keys *keys, blocks x[WAYS]);

#endif

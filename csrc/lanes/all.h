/* Builds a back end from the functions of primitives.h. The includer defines BACKEND and
 * BACKEND_NAME, and may define NARROWER (see backend.h). */
#ifndef POPLAR_LANES_ALL_H
#define POPLAR_LANES_ALL_H

#include "generate.h"
#include "sponge.h"
#if HAS_LEVEL_KERNEL
#include "level.h"
#endif

#ifdef BACKEND
const poplar_backend BACKEND = {
    .name = BACKEND_NAME,
    .lanes = LANES,
#ifdef NARROWER
    .narrower = &NARROWER,
#endif
    .expand_key = expand_one_key,
    .hash = hash_with_one_key,
    .squeeze = squeeze_streams,
    .generate = gen_paths,
#if HAS_LEVEL_KERNEL
    .make_heads = make_heads,
    .put_weights = put_weights,
    .level = evaluate_level,
#endif
};
#endif

#endif

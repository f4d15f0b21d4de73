/* An element of any group, for code that is written once for all of them. */
#ifndef POPLAR_ELEMENT_H
#define POPLAR_ELEMENT_H

#include "field255.h"
#include "field64.h"
#include "poplar.h"

/* A byte or a Field64 element is the first limb. */
typedef f255 element;

/* Runs `body` with the field as a constant, so that the branches below fold away. */
#define IN_FIELD(field, body, ...)                                                                 \
    ((field) == POPLAR_FIELD64 ? body(POPLAR_FIELD64, __VA_ARGS__)                                 \
                               : body(POPLAR_FIELD255, __VA_ARGS__))

INLINE element element_of(uint64_t small) { return (element){{small}}; }

INLINE element element_get(poplar_group group, const uint8_t *vector, size_t i) {
    if (group == POPLAR_FIELD255) return f255_load(vector + 32 * i);
    return element_of(group == POPLAR_FIELD64 ? load64(vector + 8 * i) : vector[i]);
}

INLINE void element_put(poplar_group group, uint8_t *vector, size_t i, element a) {
    if (group == POPLAR_FIELD255) {
        f255_store(vector + 32 * i, a);
    } else if (group == POPLAR_FIELD64) {
        store64(vector + 8 * i, a.limb[0]);
    } else {
        vector[i] = (uint8_t)a.limb[0];
    }
}

/* 1 if the encoding at `in` is at least the modulus. */
INLINE uint64_t element_overflows(poplar_group field, const uint8_t *in) {
    if (field == POPLAR_FIELD64) return load64(in) >= P64;
    return f255_overflows(f255_load(in)) | (uint64_t)(in[31] >> 7);
}

INLINE element element_add(poplar_group group, element a, element b) {
    if (group == POPLAR_FIELD255) return f255_add(a, b);
    if (group == POPLAR_FIELD64) return element_of(f64_add(a.limb[0], b.limb[0]));
    return element_of(a.limb[0] ^ b.limb[0]);
}

INLINE element element_sub(poplar_group group, element a, element b) {
    if (group == POPLAR_FIELD255) return f255_sub(a, b);
    if (group == POPLAR_FIELD64) return element_of(f64_sub(a.limb[0], b.limb[0]));
    return element_of(a.limb[0] ^ b.limb[0]);
}

INLINE element element_mul(poplar_group field, element a, element b) {
    return field == POPLAR_FIELD64 ? element_of(f64_mul(a.limb[0], b.limb[0])) : f255_mul(a, b);
}

INLINE element element_negate_if(poplar_group group, element a, uint64_t bit) {
    uint64_t mask = mask_of(bit);
    return element_sub(group, f255_and(a, ~mask), f255_and(a, mask));
}

/* The sketch's A = kappa - 2 a and B = a^2 + b - a kappa + c (paper, appendix C.4). */
INLINE void element_correlate(poplar_group field, const element masks[3], element kappa,
                              element out[2]) {
    element difference = element_sub(field, kappa, masks[0]);
    out[0] = element_sub(field, difference, masks[0]);
    out[1] = element_sub(field, element_add(field, masks[1], masks[2]),
                         element_mul(field, masks[0], difference));
}

#endif

/* Vectors over the two fields. */
#include "element.h"

/* Every report's messages are checked and added on every level, so Field64 goes two at a time. */
typedef uint64_t pair __attribute__((vector_size(16)));

INLINE pair load_pair(const uint8_t *in) {
    pair words;
    memcpy(&words, in, sizeof words);
    return words;
}

INLINE int all_valid(poplar_group field, const uint8_t *a, size_t n) {
    size_t i = 0;
    pair carries = {0};
    for (; field == POPLAR_FIELD64 && i + 8 <= n; i += 8) {
    UNROLL for (size_t k = 0; k < 8; k += 2) {
            pair x = load_pair(a + 8 * (i + k));
            carries |= x & ~(x + LOW32); /* Only P64 and above carry out of the word. */
        }
    }
    uint64_t overflow = (carries[0] | carries[1]) >> 63;
    for (; i < n; i++) overflow |= element_overflows(field, a + field * i);
    return (int)(overflow ^ 1);
}

int poplar_field_valid(poplar_group field, const uint8_t *a, size_t n) {
    return IN_FIELD(field, all_valid, a, n);
}

typedef enum { ADD, SUB, MUL } operation;

INLINE void pairwise(poplar_group field, operation op, const uint8_t *a, const uint8_t *b, size_t n,
                     uint8_t *out) {
    size_t i = 0;
    for (; field == POPLAR_FIELD64 && op != MUL && i + 2 <= n; i += 2) {
        pair x = load_pair(a + 8 * i), y = load_pair(b + 8 * i);
        if (op == ADD) y = P64 - y;
        pair difference = x - y, borrow = ((~x & y) | (~(x ^ y) & difference)) >> 63;
        difference += borrow - (borrow << 32);
        memcpy(out + 8 * i, &difference, sizeof difference);
    }
    for (; i < n; i++) {
        element x = element_get(field, a, i), y = element_get(field, b, i);
        element_put(field, out, i,
                    op == ADD   ? element_add(field, x, y)
                    : op == SUB ? element_sub(field, x, y)
                                : element_mul(field, x, y));
    }
}

void poplar_field_add(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                      uint8_t *out) {
    IN_FIELD(field, pairwise, ADD, a, b, n, out);
}

void poplar_field_sub(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                      uint8_t *out) {
    IN_FIELD(field, pairwise, SUB, a, b, n, out);
}

NOINLINE void multiply(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                       uint8_t *out) {
    IN_FIELD(field, pairwise, MUL, a, b, n, out);
}

void poplar_field_mul(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                      uint8_t *out) {
    multiply(field, a, b, n, out);
    poplar_wipe_stack();
}

/* Raises to the power p - 2. Its bits are all set but bit 32 in Field64, and 2 and 4 in Field255.
 */
NOINLINE void invert(poplar_group field, const uint8_t *a, size_t n, uint8_t *out) {
    int small = field == POPLAR_FIELD64;
    for (size_t i = 0; i < n; i++) {
        element base = element_get(field, a, i), power = element_of(1);
        for (int bit = small ? 63 : 254; bit >= 0; bit--) {
            power = element_mul(field, power, power);
            if (small ? bit != 32 : bit != 2 && bit != 4) power = element_mul(field, power, base);
        }
        element_put(field, out, i, power);
    }
}

void poplar_field_inv(poplar_group field, const uint8_t *a, size_t n, uint8_t *out) {
    invert(field, a, n, out);
    poplar_wipe_stack();
}

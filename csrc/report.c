/* Encoded reports: their sizes, their checks, and their transposition into rows. */
#include "layout.h"

uint32_t poplar_vdaf_id(const poplar_scheme *scheme) {
    /* Poplar1's number in the draft's registry, or one of ours from the range for private use. */
    return scheme->kind == POPLAR_POPLAR1 ? 6 : UINT32_C(0xffff0000) + (uint32_t)scheme->kind;
}

size_t poplar_public_share_size(const poplar_scheme *scheme) {
    return leaf_values_at(scheme) + LEAF_PAIR + scheme->payload_size;
}

size_t poplar_input_share_size(const poplar_scheme *scheme) {
    return leaf_correlation_at(scheme) + LEAF_PAIR;
}

static int pairs_valid(const poplar_scheme *scheme, const uint8_t *pairs) {
    size_t inner = inner_levels(scheme);
    return poplar_field_valid(POPLAR_FIELD64, pairs, 2 * inner) &
           poplar_field_valid(POPLAR_FIELD255, pairs + INNER_PAIR * inner, 2);
}

void poplar_well_formed(const poplar_scheme *scheme, size_t n, const uint8_t *public_shares,
                        const uint8_t *input_shares, uint8_t *ok) {
    uint32_t last = last_level(scheme);
    for (size_t i = 0; i < n; i++) {
        const uint8_t *public_share = public_shares + i * poplar_public_share_size(scheme);
        const uint8_t *input_share = input_shares + i * poplar_input_share_size(scheme);
        int no_stray_bits = public_share[last / 4] >> 2 * (last % 4 + 1) == 0;
        ok[i] = (uint8_t)(no_stray_bits & pairs_valid(scheme, public_share + values_at(scheme)) &
                          pairs_valid(scheme, input_share + CORRELATIONS_AT));
    }
}

#if HAS_LEVEL_KERNEL
size_t poplar_row_offset(const poplar_scheme *scheme, uint32_t level) {
    size_t before_last = min_size(level, last_level(scheme));
    size_t offset = before_last * (8 * row_words(scheme, 0) + 1);
    return level > before_last ? offset + 8 * row_words(scheme, level - 1) + 1 : offset;
}

/* Reports transposed together: few enough that their shares stay in the cache between levels. */
#define TILE 32

INLINE void scatter(uint8_t *lane, size_t lanes, const uint8_t *words, size_t n) {
    for (size_t i = 0; i < n; i++) store64(lane + 8 * lanes * i, load64(words + 8 * i));
}

/* `pair` is the number of words in the level's value corrections, and in its (A, B). */
INLINE void pack_tile(const poplar_scheme *scheme, uint32_t level, size_t pair, size_t start,
                      size_t n, size_t capacity, const uint8_t *public_shares,
                      const uint8_t *input_shares, uint8_t *row) {
    size_t lanes = scheme->backend->lanes, words = ROW_VALUES + 2 * pair;
    size_t public_size = poplar_public_share_size(scheme);
    size_t input_size = poplar_input_share_size(scheme);
    size_t pair_at = INNER_PAIR * min_size(level, inner_levels(scheme));
    size_t seed_at = seed_correction_at(scheme, level), value_at = values_at(scheme) + pair_at;
    /* The hardware cannot follow so many streams, so ask for what the next tile will touch. A cache
     * line of a share serves four levels, and each of them asks for a quarter of the reports. */
    if (start + 2 * TILE <= n) {
        prefetch(row + 8 * words * (start + TILE), 8 * words * TILE);
        for (size_t i = start + TILE + level % 4; i < start + 2 * TILE; i += 4) {
            prefetch(public_shares + i * public_size + seed_at, 1);
            prefetch(public_shares + i * public_size + value_at, 1);
            prefetch(input_shares + i * input_size + CORRELATIONS_AT + pair_at, 1);
        }
    }
    for (size_t i = start, end = min_size(start + TILE, capacity); i < end; i++) {
        size_t report = min_size(i, n - 1); /* Spare lanes repeat the last report. */
        size_t in_group = i & (lanes - 1);
        const uint8_t *public_share = public_shares + report * public_size;
        uint8_t *lane = row + 8 * (words * (i - in_group) + in_group);
        scatter(lane, lanes, public_share + seed_at, 2);
        scatter(lane + 8 * lanes * ROW_VALUES, lanes, public_share + value_at, pair);
        scatter(lane + 8 * lanes * (ROW_VALUES + pair), lanes,
                input_shares + report * input_size + CORRELATIONS_AT + pair_at, pair);
        row[8 * words * capacity + i] = (uint8_t)control_corrections(public_share, level);
    }
}

void poplar_pack(const poplar_scheme *scheme, uint32_t agg_id, size_t n, size_t capacity,
                 const uint8_t *nonces, const uint8_t *public_shares, const uint8_t *input_shares,
                 uint8_t *heads, uint8_t *rows) {
    for (size_t start = 0; start < capacity; start += TILE) {
        for (uint32_t level = 0; level < scheme->bits; level++) {
            uint8_t *row = rows + capacity * poplar_row_offset(scheme, level);
            size_t pair = (row_words(scheme, level) - ROW_VALUES) / 2;
            if (pair == 2) { /* The common case, with its loops unrolled. */
                pack_tile(scheme, level, 2, start, n, capacity, public_shares, input_shares, row);
            } else {
                pack_tile(scheme, level, pair, start, n, capacity, public_shares, input_shares,
                          row);
            }
        }
    }
    scheme->backend->make_heads(scheme, agg_id, n, capacity, nonces, input_shares, heads);
    poplar_wipe_stack();
}
#endif

/* The last level of one group: TurboSHAKE in the lanes, and Field255 one report at a time.
 *
 * Field255 draws are not resampled here. One in 2^250 would be, so no one can find such a case. */

INLINE f255 lane_element(const vec words[4], size_t lane) {
    return f255_from_words(words[0][lane], words[1][lane], words[2][lane], words[3][lane]);
}

INLINE void squeeze_words(sponges *s, vec *out, size_t n) {
    for (size_t i = 0; i < n; i++) out[i] = squeeze(s);
}

/* Leaves `s` at the value of leaf i: the draft's convert(), or the bound leaf. */
static void start_leaf(const group *g, size_t i, sponges *s) {
    size_t size = prefix_size(g->job->level);
    int bound = g->scheme->kind != POPLAR_POPLAR1;
    sponges_from(s, &g->value_start);
    absorb_blocks(s, g->nodes.seeds[i]);
    absorb_blocks(s, g->head->nonce);
    if (bound) {
        absorb(s, control_of(g->nodes, i) & 1, 1);
        absorb_level(s, g->job->level);
        absorb_common(s, g->job->prefixes + i * size, size);
    }
    finish(s, DOMAIN_XOF);
    keccak(s->state);
    s->at = bound ? 0 : POPLAR_SEED_SIZE / 8; /* convert() draws a next seed first. */
}

static void put_leaf_shares(group *g, f255 z[LANES][3]) {
    sponges stream;
    vec masks[3][4];
    start_masks(&stream, &g->masks_start, g->head, g->job->agg_id);
    for (size_t i = 0; i < 3; i++) squeeze_words(&stream, masks[i], 4);
    for (size_t lane = 0; lane < LANES; lane++) {
        if (!g->live[lane]) continue;
        for (size_t i = 0; i < 3; i++, g->first += POPLAR_FIELD255) {
            f255 total = element_negate_if(POPLAR_FIELD255, z[lane][i], g->job->agg_id);
            f255_store(g->first, f255_add(lane_element(masks[i], lane), total));
        }
        for (size_t i = 0; i < LEAF_PAIR / 8; i++, g->correlations += 8) {
            store64(g->correlations, g->row[ROW_LEAF_CORRELATION + i][lane]);
        }
    }
}

static void evaluate_leaves(group *g) {
    int sketch = g->job->task == POPLAR_SKETCH;
    f255 *sums = g->sums, corrections[LANES][2], z[LANES][3] = {{{{0}}}};
    sponges leaf, verify;
    for (size_t lane = 0; lane < LANES; lane++) {
        corrections[lane][0] = lane_element(g->row + ROW_VALUES, lane);
        corrections[lane][1] = lane_element(g->row + ROW_VALUES + 4, lane);
    }
    start_verify_rand(g, &verify);

    for (size_t i = 0; i < g->job->width; i++) {
        vec control = control_of(g->nodes, i), randomness[4] = {{0}};
        start_leaf(g, i, &leaf);
        const vec *drawn = leaf.state + leaf.at;
        if (sketch) squeeze_words(&verify, randomness, 4);
        for (size_t lane = 0; lane < LANES; lane++) {
            if (!g->live[lane]) continue;
            uint64_t corrects = mask_of(control[lane] & 1);
            f255 vote =
                f255_add(lane_element(drawn, lane), f255_and(corrections[lane][0], corrects));
            sums[i] = f255_add(sums[i], vote);
            if (!sketch) continue;
            f255 r = lane_element(randomness, lane), scaled = f255_mul(vote, r);
            f255 authenticator =
                f255_add(lane_element(drawn + 4, lane), f255_and(corrections[lane][1], corrects));
            z[lane][0] = f255_add(z[lane][0], scaled);
            z[lane][1] = f255_add(z[lane][1], f255_mul(scaled, r));
            z[lane][2] = f255_add(z[lane][2], f255_mul(authenticator, r));
        }
    }
    if (sketch) put_leaf_shares(g, z);
}

static void xor_masked(uint8_t *restrict out, const uint8_t *restrict in, size_t size,
                       uint64_t mask) {
    size_t at = 0;
    for (; at + 8 <= size; at += 8) store64(out + at, load64(out + at) ^ (load64(in + at) & mask));
    for (; at < size; at++) out[at] ^= in[at] & (uint8_t)mask;
}

static void open_payloads(group *g) {
    size_t size = g->scheme->payload_size;
    for (size_t i = 0; i < g->job->width; i++) {
        uint8_t *out = g->job->sum + i * size;
        vec control = control_of(g->nodes, i);
        sponges leaf;
        start_leaf(g, i, &leaf);
        for (size_t at = 0; at < size; at += RATE) {
            uint64_t folded[RATE_WORDS] = {0};
            for (size_t word = 0; word < RATE_WORDS; word++) {
                vec masks = squeeze(&leaf) & g->live;
                EACH_LANE (lane) folded[word] ^= masks[lane];
            }
            xor_masked(out + at, (const uint8_t *)folded, min_size(RATE, size - at), UINT64_MAX);
        }
        for (size_t lane = 0; lane < LANES; lane++) {
            if (!g->live[lane]) continue;
            xor_masked(out, g->job->payloads + (g->start + lane) * size, size,
                       mask_of(control[lane] & 1));
        }
    }
}

/* An inner level of one group: values, their sum, and the sketch's first round, in Field64.
 * Aggregator 1's values are the negatives of these, so the sign is applied once, to the totals. */

/* Candidates handled together: whole sponge blocks and whole ways, within the first-level cache. */
#define CHUNK (RATE_WORDS * WAYS)
/* Candidates between two reductions of the sketch's sums. */
#define SPAN (DOT_TERMS / CHUNK * CHUNK)

/* The vote (lo) and authenticator (hi) of n nodes, before correction. */
NOINLINE void draw_values(const round_keys *keys, const blocks *seeds, size_t n, blocks *values) {
    vec flags = {0};
    for (size_t i = 0; i < n; i += WAYS) {
        blocks x[WAYS];
        EACH_WAY (way) x[way] = at_block(seeds[i + way], 1);
        hash(keys, x);
        EACH_WAY (way) {
            flags |= suspect(x[way].lo) | suspect(x[way].hi);
            values[i + way] = x[way];
        }
    }
    if (UNLIKELY(any_suspect(flags))) {
        for (size_t i = 0; i < n; i++) resample_values(keys, &seeds[i], &values[i]);
    }
}

/* Corrects the values of nodes start to start + n - 1, and adds the live reports' votes. */
NOINLINE void add_votes(const group *g, size_t start, size_t n, blocks *values) {
    const vec vote = g->row[ROW_VALUES], authenticator = g->row[ROW_VALUES + 1], live = g->live;
    const nodes from = g->nodes;
    lazy_sum *sums = (lazy_sum *)g->sums + start;
    vec controls = from.controls[start / 64] >> start % 64;
    for (size_t i = 0; i < n; i++, controls >>= 1) {
        if ((start + i) % 64 == 0) controls = from.controls[(start + i) / 64];
        vec control = mask_of_bits(controls), corrected = v64_add(values[i].lo, control & vote);
        values[i] = (blocks){corrected, v64_add(values[i].hi, control & authenticator)};
        lazy_add(&sums[i], corrected & live);
    }
}

/* The sums of vote * r, vote * r^2 and authenticator * r. */
typedef struct {
    lazy_sum linear;
    dot square, authenticated;
} sketch_sums;

NOINLINE void add_to_sketch(sketch_sums *z, blocks *values, const vec *r, size_t n) {
    lazy_sum linear = z->linear;
    for (size_t i = 0; i < n; i++) lazy_add(&linear, values[i].lo = v64_mul(values[i].lo, r[i]));
    z->linear = linear;
    dot square = z->square, authenticated = z->authenticated;
    for (size_t i = 0; i < n; i++) {
        dot_add(&square, values[i].lo, r[i]);
        dot_add(&authenticated, values[i].hi, r[i]);
    }
    z->square = square;
    z->authenticated = authenticated;
}

/* share +/- total, reduced. */
INLINE vec add_signed(vec share, vec loose_total, uint32_t agg_id) {
    vec total = v64_reduce(loose_total);
    if (agg_id == 0) total = P64 - total;
    return v64_sub(share, total);
}

/* The next group's nodes come from main memory, in an order that the hardware cannot guess, and
 * are overwritten. Asking for them a chunk at a time hides the wait behind this group's work. */
INLINE void prefetch_next_group(const group *g, size_t start, size_t n) {
    const poplar_level_job *job = g->job;
    if (!job->nodes_out || g->start + LANES == job->capacity) return;
    nodes next = nodes_at(job->nodes_out + (g->start + LANES) * job->stride_out, job->width);
    const uint8_t *end = (const uint8_t *)(next.seeds + start + n);
    const uint8_t *line = start ? (const uint8_t *)(next.seeds + start) : (uint8_t *)next.controls;
    for (; line < end; line += 64) __builtin_prefetch(line, 1, 2);
}

static void sum_inner(group *g) {
    blocks values[CHUNK];
    for (size_t start = 0; start < g->job->width; start += CHUNK) {
        size_t n = min_size(CHUNK, g->job->width - start);
        draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
        add_votes(g, start, n, values);
    }
}

static void sketch_inner(group *g) {
    const poplar_level_job *job = g->job;
    blocks values[CHUNK];
    vec r[CHUNK], share[3], verify_at = splat(RATE_WORDS);
    sponges verify;
    for (size_t level = 0; level <= job->unsketched; level++) {
        sample(g->head->masks, &g->head->masks_at, 3, share);
    }
    start_verify_rand(g, &verify);

    for (size_t span = 0; span < job->width; span += SPAN) {
        sketch_sums z = {.linear = {{0}, {0}}};
        for (size_t start = span; start < min_size(span + SPAN, job->width); start += CHUNK) {
            size_t n = min_size(CHUNK, job->width - start);
            prefetch_next_group(g, start, n);
            sample(verify.state, &verify_at, n, r);
            draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
            add_votes(g, start, n, values);
            add_to_sketch(&z, values, r, n);
        }
        share[0] = add_signed(share[0], lazy_total(z.linear), job->agg_id);
        share[1] = add_signed(share[1], dot_total(&z.square), job->agg_id);
        share[2] = add_signed(share[2], dot_total(&z.authenticated), job->agg_id);
    }

    uint8_t *first = g->first, *correlations = g->correlations;
    const row_vec *correlation = g->row + ROW_INNER_CORRELATION;
    EACH_LANE (lane) {
        if (!g->live[lane]) continue;
        for (size_t i = 0; i < 3; i++, first += 8) store64(first, share[i][lane]);
        for (size_t i = 0; i < 2; i++, correlations += 8)
            store64(correlations, correlation[i][lane]);
    }
    g->first = first;
    g->correlations = correlations;
}

static element inner_total(const group *g, size_t i) {
    vec lanes = lazy_total(((const lazy_sum *)g->sums)[i]);
    u128 total = 0;
    EACH_LANE (lane) total += lanes[lane];
    return element_of(f64_reduce(total));
}

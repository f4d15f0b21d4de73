/* An inner level of one group: values, their sum, and the sketch's first round, in Field64.
 * Aggregator 1's values are the negatives of these, so the sign is applied once, to the totals. */

/* Candidates handled together: whole sponge blocks and whole ways, within the first-level cache. */
#define CHUNK (RATE_WORDS * WAYS)
/* Candidates between two reductions of the sketch's sums. */
#define SPAN (MOMENT_TERMS / CHUNK * CHUNK)

typedef struct {
    const blocks *seeds;
    blocks *values;
    vec seen;
} drawing;

INLINE blocks value_block(const drawing *c, size_t i) { return at_block(c->seeds[i], 1); }

INLINE void put_values(drawing *c, size_t i, blocks x) {
    c->seen = watch(watch(c->seen, x.lo), x.hi);
    c->values[i] = x;
}

/* The vote (lo) and authenticator (hi) of n nodes, before correction. */
NOINLINE void draw_values(const round_keys *keys, const blocks *seeds, size_t n, blocks *values) {
    drawing c = {seeds, values, {0}};
    HASH_EACH(keys, round_up(n, WAYS), &c, value_block, put_values);
    if (UNLIKELY(any_suspect(c.seen))) {
        for (size_t i = 0; i < n; i++) resample_values(keys, &seeds[i], &values[i]);
    }
}

/* The next group's nodes come from main memory, in an order that the hardware cannot guess, and
 * are overwritten. Asking for them one by one hides the wait behind this group's work. */
INLINE nodes next_nodes(const group *g) {
    const poplar_level_job *job = g->job;
    if (!job->nodes_out || g->start + LANES == job->capacity) return g->nodes;
    return nodes_at(job->nodes_out + (g->start + LANES) * job->stride_out, job->width);
}

/* Corrects the values of nodes start to start + n - 1, and adds the live reports' votes. With `z`,
 * it also adds them to the sketch. */
INLINE void add_values(const group *g, size_t start, size_t n, const blocks *values, const vec *r,
                       moments *z) {
    const blocks correction = {g->row[ROW_VALUES], g->row[ROW_VALUES + 1]};
    const vec live = g->live, *words = g->nodes.controls;
    const nodes next = next_nodes(g);
    lazy_sum *sums = (lazy_sum *)g->sums + start;
    for (size_t i = 0; i < n;) {
        size_t offset = (start + i) % 64, end = min_size(n, i + 64 - offset);
        prefetch(&next.controls[(start + i) / 64], sizeof(vec));
        for (vec controls = words[(start + i) / 64] << offset; i < end; i++, controls += controls) {
            vec control = mask_of_tops(controls);
            vec vote = v64_add(values[i].lo, control & correction.lo);
            prefetch(&next.seeds[start + i], sizeof(blocks));
            lazy_add(&sums[i], vote & live);
            if (z) moments_add(z, vote, v64_add(values[i].hi, control & correction.hi), r[i]);
        }
    }
}

NOINLINE void sketch_values(const group *g, size_t start, size_t n, const blocks *values,
                            const vec *r, moments *z) {
    moments in_registers = *z;
    add_values(g, start, n, values, r, &in_registers);
    *z = in_registers;
}

/* share +/- total, reduced. */
INLINE vec add_signed(vec share, vec loose_total, uint32_t agg_id) {
    vec total = v64_reduce(loose_total);
    if (agg_id == 0) total = P64 - total;
    return v64_sub(share, total);
}

static void sum_inner(group *g) {
    blocks values[CHUNK];
    for (size_t start = 0; start < g->job->width; start += CHUNK) {
        size_t n = min_size(CHUNK, g->job->width - start);
        draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
        add_values(g, start, n, values, NULL, NULL);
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
        moments z;
        vec total[3];
        memset(&z, 0, sizeof z);
        for (size_t start = span; start < min_size(span + SPAN, job->width); start += CHUNK) {
            size_t n = min_size(CHUNK, job->width - start);
            sample_blocks(verify.state, &verify_at, n, r);
            draw_values(&g->convert_keys, g->nodes.seeds + start, n, values);
            sketch_values(g, start, n, values, r, &z);
        }
        moments_total(&z, total);
    UNROLL for (int i = 0; i < 3; i++) share[i] = add_signed(share[i], total[i], job->agg_id);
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

/* The level kernel: every group of a job walks to the level, and is evaluated there. */

/* Absorbs, once for all groups, the part of each XOF's input that comes before the report's. */
static void start_xofs(group *g) {
    const poplar_scheme *scheme = g->scheme;
    poplar_xof_start(&g->verify_start, scheme, USAGE_VERIFY_RAND, g->job->verify_key,
                     POPLAR_VERIFY_KEY_SIZE);
    if (g->job->level < last_level(scheme)) return;
    usage value = g->job->task == POPLAR_OPEN ? USAGE_MASK : USAGE_CONVERT;
    poplar_xof_start(&g->masks_start, scheme, USAGE_CORR_LEAF, NULL, CORR_SEED_SIZE);
    poplar_xof_start(&g->extend_start, scheme, USAGE_EXTEND, NULL, POPLAR_SEED_SIZE);
    poplar_xof_start(&g->value_start, scheme, value, NULL, POPLAR_SEED_SIZE);
}

static void add_totals(const group *g, poplar_group field) {
    for (size_t i = 0; i < g->job->width; i++) {
        element total = field == POPLAR_FIELD64 ? inner_total(g, i) : leaf_total(g, i);
        total = element_negate_if(field, total, g->job->agg_id);
        element_put(field, g->job->sum, i,
                    element_add(field, element_get(field, g->job->sum, i), total));
    }
}

static void evaluate_level(const poplar_scheme *scheme, const poplar_level_job *job) {
    int leaf = job->level == last_level(scheme);
    size_t end = job->start + job->count;
    group g = {
        .scheme = scheme, .job = job, .first = job->first, .correlations = job->correlations};
    g.spare_nodes = (vec *)round_up((uintptr_t)job->scratch, 64);
    g.parents = (parent *)(g.spare_nodes + nodes_words(job->width + 1));
    g.sums = g.parents + round_up(job->width, WAYS);
    size_t sums_size = job->width * (leaf ? sizeof(leaf_sum) : sizeof(lazy_sum));
    size_t used = (size_t)((uint8_t *)g.sums - job->scratch) + sums_size;
    BOUND(used <= poplar_level_scratch_size(job->width));
    memset(g.sums, 0, sums_size);
    start_xofs(&g);

    for (g.start = job->start; g.start < end; g.start += LANES) {
        uint64_t any_live = 0;
        memcpy(&any_live, job->live + g.start, LANES);
        if (!any_live) continue;
        g.live = mask_of_bits(widen_bytes(job->live + g.start));
        g.head = (head *)(void *)(job->heads + g.start * POPLAR_HEAD_SIZE);
        /* A head is too far from the one before it for the hardware to fetch it ahead. */
        if (g.start + LANES < end) prefetch(g.head + 1, offsetof(head, root));
        /* Expanding the keys again is cheaper than fetching 352 bytes a report from memory. */
        aes_expand(&g.extend_keys, g.head->extend_key);
        aes_expand(&g.convert_keys, g.head->convert_key);
        walk(&g);
        if (job->task == POPLAR_OPEN) {
            open_payloads(&g);
        } else if (leaf) {
            evaluate_leaves(&g);
        } else if (job->task == POPLAR_SKETCH) {
            sketch_inner(&g);
        } else {
            sum_inner(&g);
        }
    }

    if (job->task != POPLAR_OPEN) add_totals(&g, leaf ? POPLAR_FIELD255 : POPLAR_FIELD64);
    wipe(job->scratch, used);
}

/* Takes a group down the tree, along a plan. */

typedef struct {
    nodes from;
    const uint32_t *list;
    parent *parents;
} gathering;

INLINE blocks listed_seed(const gathering *c, size_t i) { return c->from.seeds[c->list[i]]; }

INLINE void put_parent(const gathering *c, size_t i, blocks seed) {
    c->parents[i] = (parent){seed, control_of(c->from, c->list[i])};
}

NOINLINE void gather_parents(group *g, const uint32_t *list, size_t n, int convert) {
    gathering c = {g->nodes, list, g->parents};
    if (convert) {
        HASH_EACH(&g->convert_keys, n, &c, listed_seed, put_parent);
    } else {
        for (size_t i = 0; i < n; i++) put_parent(&c, i, listed_seed(&c, i));
    }
}

/* Poplar1's last level extends with TurboSHAKE. Siblings are adjacent, and share one call. */
NOINLINE void extend_leaves(const group *g, const uint32_t *children, blocks x[WAYS]) {
    sponges s;
    for (size_t way = 0; way < WAYS; way++) {
        if (way == 0 || children[way] / 2 != children[way - 1] / 2) {
            sponges_from(&s, &g->extend_start);
            absorb_blocks(&s, g->parents[children[way] / 2].seed);
            absorb_blocks(&s, g->head->nonce);
            finish(&s, DOMAIN_XOF);
            keccak(s.state);
        }
        size_t word = 2 * (children[way] % 2);
        x[way] = (blocks){s.state[word], s.state[word + 1]};
    }
}

/* What differs between left and right children. Only bit 0 of the correction counts. */
typedef struct {
    vec counter, control_correction;
} sibling;

typedef struct {
    const parent *parents;
    const uint32_t *list;
    const sibling *sides;
    blocks seed_correction;
    nodes to;
    vec controls;
} growth;

INLINE blocks child_block(const growth *c, size_t i) {
    blocks seed = c->parents[c->list[i] / 2].seed;
    return (blocks){seed.lo ^ c->sides[c->list[i] % 2].counter, seed.hi};
}

/* A hostile seed correction may have bit 0 set, so the control bit cannot ride in the seed. */
INLINE void put_child(growth *c, size_t i, blocks x) {
    vec corrects = c->parents[c->list[i] / 2].control;
    vec control = x.lo ^ (corrects & c->sides[c->list[i] % 2].control_correction);
    c->to.seeds[i] = (blocks){(x.lo & ~UINT64_C(1)) ^ (corrects & c->seed_correction.lo),
                              x.hi ^ (corrects & c->seed_correction.hi)};
    c->controls = (c->controls + c->controls) | (control & 1);
    if (i % WAYS == WAYS - 1) c->to.controls[i / 64] = c->controls;
}

NOINLINE void grow_children(group *g, const uint32_t *list, size_t n, vec corrections,
                            int with_aes) {
    const sibling sides[2] = {{splat(0), corrections}, {splat(1), corrections >> 1}};
    growth c = {g->parents, list, sides, {g->row[ROW_SEED], g->row[ROW_SEED + 1]}, g->nodes, {0}};
    if (with_aes) {
        HASH_EACH(&g->extend_keys, n, &c, child_block, put_child);
    } else {
        for (size_t i = 0; i < n; i += WAYS) {
            blocks x[WAYS];
            extend_leaves(g, list + i, x);
            EACH_WAY (way) put_child(&c, i + way, x[way]);
        }
    }
    if (n % 64) c.to.controls[n / 64] <<= 64 - n % 64;
}

/* Points g->row at the group's part of a row, and returns where the next level's row starts. */
INLINE const uint8_t *enter_row(group *g, const uint8_t *row, uint32_t level, vec *corrections) {
    size_t size = 8 * row_words(g->scheme, level), capacity = g->job->capacity;
    g->row = (const row_vec *)(const void *)(row + size * g->start);
    *corrections = widen_bytes(row + size * capacity + g->start);
    return row + (size + 1) * capacity;
}

/* Leaves g->nodes and g->row at the job's level. A step has read its parents before it writes a
 * child, so nodes are replaced in place. */
NOINLINE void walk(group *g) {
    const poplar_level_job *job = g->job;
    const poplar_scheme *scheme = g->scheme;
    const uint8_t *row = job->rows;
    const uint32_t *plan = job->plan;
    vec corrections;
    if (job->nodes_in) {
        g->nodes = nodes_at(job->nodes_in + g->start * job->stride_in, job->width_in);
    } else {
        g->nodes = nodes_at(g->spare_nodes, 1);
        g->nodes.seeds[0] = g->head->root;
        g->nodes.controls[0] = splat(job->agg_id) << 63;
    }
    if (job->steps == 0) enter_row(g, row, job->level, &corrections);

    for (uint32_t level = job->level + 1 - job->steps; level <= job->level; level++) {
        const uint32_t *parents = plan + PLAN_LISTS, *children = parents + plan[PLAN_PARENTS];
        row = enter_row(g, row, level, &corrections);
        gather_parents(g, parents, plan[PLAN_PARENTS],
                       level > 0 && scheme->kind != POPLAR_HISTOGRAM);
        int keep = level == job->level && job->nodes_out;
        g->nodes = nodes_at(keep ? (void *)(job->nodes_out + g->start * job->stride_out)
                                 : (void *)g->spare_nodes,
                            plan[PLAN_CHILDREN]);
        int with_aes = level < last_level(scheme) || scheme->kind != POPLAR_POPLAR1;
        grow_children(g, children, plan[PLAN_CHILDREN], corrections, with_aes);
        plan = children + plan[PLAN_CHILDREN];
    }
}

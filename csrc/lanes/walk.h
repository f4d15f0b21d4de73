/* Takes a group down the tree, along a plan. */

INLINE void gather_parents(group *g, const uint32_t *list, size_t n, int convert) {
    nodes from = g->nodes;
    parent *parents = g->parents;
    for (size_t i = 0; i < n; i += WAYS) {
        blocks x[WAYS];
        EACH_WAY (way) x[way] = from.seeds[list[i + way]];
        if (convert) hash(&g->convert_keys, x);
        EACH_WAY (way) parents[i + way] = (parent){x[way], control_of(from, list[i + way])};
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

INLINE void grow_children(group *g, const uint32_t *list, size_t n, vec corrections, int with_aes) {
    const parent *parents = g->parents;
    nodes to = g->nodes;
    /* A hostile seed correction may have bit 0 set, so the control bit cannot ride in the seed. */
    const blocks seed_correction = {g->row[ROW_SEED], g->row[ROW_SEED + 1]};
    const vec control_correction[2] = {corrections & 1, corrections >> 1};
    const vec counter[2] = {splat(0), splat(1)};
    vec controls = {0};
    for (size_t i = 0; i < n; i += WAYS) {
        blocks x[WAYS];
        if (with_aes) {
            EACH_WAY (way) {
                x[way] = parents[list[i + way] / 2].seed;
                x[way].lo ^= counter[list[i + way] % 2];
            }
            hash(&g->extend_keys, x);
        } else {
            extend_leaves(g, list + i, x);
        }
        vec four = {0};
        EACH_WAY (way) {
            vec corrects = parents[list[i + way] / 2].control, bit = x[way].lo & 1;
            to.seeds[i + way] = (blocks){x[way].lo ^ bit ^ (corrects & seed_correction.lo),
                                         x[way].hi ^ (corrects & seed_correction.hi)};
            four |= (bit ^ (corrects & control_correction[list[i + way] % 2])) << way;
        }
        if (i % 64 == 0) controls = splat(0);
        to.controls[i / 64] = controls |= four << i % 64;
    }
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
        g->nodes.controls[0] = splat(job->agg_id);
    }
    if (job->steps == 0) enter_row(g, row, job->level, &corrections);

    for (uint32_t level = job->level + 1 - job->steps; level <= job->level; level++) {
        const uint32_t *parents = plan + PLAN_LISTS, *children = parents + plan[PLAN_PARENTS];
        row = enter_row(g, row, level, &corrections);
        if (level > 0 && scheme->kind != POPLAR_HISTOGRAM) {
            gather_parents(g, parents, plan[PLAN_PARENTS], 1);
        } else {
            gather_parents(g, parents, plan[PLAN_PARENTS], 0);
        }
        int keep = level == job->level && job->nodes_out;
        g->nodes = nodes_at(keep ? (void *)(job->nodes_out + g->start * job->stride_out)
                                 : (void *)g->spare_nodes,
                            plan[PLAN_CHILDREN]);
        if (level < last_level(scheme) || scheme->kind != POPLAR_POPLAR1) {
            grow_children(g, children, plan[PLAN_CHILDREN], corrections, 1);
        } else {
            grow_children(g, children, plan[PLAN_CHILDREN], corrections, 0);
        }
        plan = children + plan[PLAN_CHILDREN];
    }
}

/* The level kernel's entry, and the planning of its walks. The kernel itself is in lanes/. */
#include "layout.h"

size_t poplar_nodes_size(size_t width) { return 8 * nodes_words(width); }

/* Nodes (or the root), 3 vectors for each parent, 2 for each sum, and one to align them. */
size_t poplar_level_scratch_size(size_t width) {
    return 8 * MAX_LANES * (nodes_words(width + 1) + 5 * round_up(width, WAYS) + 1);
}

static uint32_t shared_bits_var(const uint8_t *a, const uint8_t *b, size_t size) {
    for (uint32_t i = 0; i < size; i++) {
        if (a[i] != b[i]) return 8 * i + (uint32_t)__builtin_clz(a[i] ^ b[i]) - 24;
    }
    return (uint32_t)(8 * size);
}

/* Appends the nodes `depth` bits down: as parents, or as children of the nodes one bit higher.
 * A prefix starts a new node unless it shares that many bits with the prefix before it. */
static size_t list_var(const uint8_t *prefixes, size_t width, size_t size, const uint32_t *shared,
                       uint32_t depth, int as_children, const uint32_t *ancestors, uint32_t *out) {
    size_t n = 0;
    uint32_t parent = 0;
    for (size_t i = 0; i < width; i++) {
        if (i > 0 && shared[i] >= depth) continue;
        if (out && as_children) {
            parent += i > 0 && shared[i] < depth - 1;
            out[n] = 2 * parent + (uint32_t)prefix_bit(prefixes + i * size, depth - 1);
        } else if (out) {
            out[n] = ancestors ? ancestors[i] : (uint32_t)n;
        }
        n++;
    }
    for (size_t i = n; out && i % WAYS; i++) out[i] = out[n - 1];
    return round_up(n, WAYS);
}

size_t poplar_plan_var(const uint8_t *prefixes, size_t width, uint32_t level, uint32_t steps,
                       const uint32_t *ancestors, uint32_t *shared, uint32_t *plan) {
    size_t size = prefix_size(level), length = 0;
    for (size_t i = 1; i < width; i++) {
        shared[i] = shared_bits_var(prefixes + (i - 1) * size, prefixes + i * size, size);
    }
    for (uint32_t depth = level + 1 - steps; depth <= level; depth++, ancestors = NULL) {
        uint32_t *step = plan ? plan + length : NULL;
        size_t parents = list_var(prefixes, width, size, shared, depth, 0, ancestors,
                                  step ? step + PLAN_LISTS : NULL);
        size_t children = list_var(prefixes, width, size, shared, depth + 1, 1, NULL,
                                   step ? step + PLAN_LISTS + parents : NULL);
        if (step) {
            step[PLAN_PARENTS] = (uint32_t)parents;
            step[PLAN_CHILDREN] = (uint32_t)children;
        }
        length += PLAN_LISTS + parents + children;
    }
    return length;
}

void poplar_level(const poplar_scheme *scheme, const poplar_level_job *job) {
    scheme->backend->level(scheme, job);
    poplar_wipe_stack();
}

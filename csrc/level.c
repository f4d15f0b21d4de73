/* The level kernel's entry, and what is prepared once for a level: the plan of its walk, and its
 * common challenge. The kernel itself is in lanes/. */
#include "layout.h"
#include "xof.h"

_Static_assert(HAS_LEVEL_KERNEL, "the sizes here need 64 bits");

size_t poplar_nodes_size(size_t width) { return 8 * nodes_words(width); }

/* Nodes (or the root), 3 vectors for each parent, 2 for each sum, and one to align them. */
size_t poplar_level_scratch_size(size_t width) {
    return 8 * MAX_LANES * (nodes_words(width + 1) + 3 * most_parents(width) + 2 * width + 1);
}

static uint32_t shared_bits_var(const uint8_t *a, const uint8_t *b, size_t size) {
    for (uint32_t i = 0; i < size; i++) {
        if (a[i] != b[i]) return 8 * i + (uint32_t)__builtin_clz(a[i] ^ b[i]) - 24;
    }
    return (uint32_t)(8 * size);
}

typedef struct {
    const uint8_t *prefixes;
    size_t width, size;
    uint32_t kept_bits;
    const uint32_t *ancestors;
    const uint32_t *shared; /* The leading bits that each prefix shares with the one before it. */
} route;

static uint32_t pad_var(uint32_t *list, uint32_t n) {
    for (uint32_t i = n; list && i % WAYS; i++) list[i] = list[n - 1];
    return (uint32_t)round_up(n, WAYS);
}

/* Counts the nodes of the step from `depth` bits to one more. If `entry` is given, it holds those
 * counts already, and gets the lists. */
static void plan_step_var(const route *r, uint32_t depth, uint32_t counts[PLAN_LISTS],
                          uint32_t *entry) {
    uint32_t *kept_list = entry ? entry + PLAN_LISTS : NULL;
    uint32_t *child_list = entry ? kept_list + entry[PLAN_KEPT] : NULL;
    uint32_t walked = 0, kept = 0, children = 0, parent = 0;
    uint32_t common = 0; /* The bits shared with the latest prefix that takes this step. */
    for (size_t i = 0; i < r->width; i++) {
        int from_root = r->ancestors[i] == POPLAR_FROM_ROOT;
        if (i > 0 && r->shared[i] < common) common = r->shared[i];
        if (!from_root && depth < r->kept_bits) continue;
        if (children == 0 || common < depth) {
            if (from_root || depth > r->kept_bits) {
                parent = walked++;
            } else {
                if (entry) kept_list[kept] = r->ancestors[i], parent = entry[PLAN_WALKED] + kept;
                kept++;
            }
        }
        if (children == 0 || common <= depth) {
            uint32_t bit = (uint32_t)prefix_bit(r->prefixes + i * r->size, depth);
            if (entry) child_list[children] = 2 * parent + bit;
            children++;
        }
        common = UINT32_MAX;
    }
    counts[PLAN_WALKED] = pad_var(NULL, walked);
    counts[PLAN_KEPT] = pad_var(kept_list, kept);
    counts[PLAN_CHILDREN] = pad_var(child_list, children);
}

size_t poplar_plan_var(const uint8_t *prefixes, size_t width, uint32_t level, uint32_t kept_bits,
                       const uint32_t *ancestors, uint32_t *shared, uint32_t *plan) {
    const route r = {prefixes, width, prefix_size(level), kept_bits, ancestors, shared};
    uint32_t depth = kept_bits, counts[PLAN_LISTS];
    size_t length = 0;
    for (size_t i = 0; i < width; i++) {
        const uint8_t *prefix = prefixes + i * r.size;
        if (i > 0) shared[i] = shared_bits_var(prefix - r.size, prefix, r.size);
        if (ancestors[i] == POPLAR_FROM_ROOT) depth = 0;
    }
    for (; depth <= level; depth++) {
        plan_step_var(&r, depth, counts, NULL);
        if (plan) plan_step_var(&r, depth, counts, memcpy(plan + length, counts, sizeof counts));
        length += PLAN_LISTS + counts[PLAN_KEPT] + counts[PLAN_CHILDREN];
    }
    return length;
}

size_t poplar_challenge_size(size_t width) { return CHALLENGE_BYTES * width; }

/* The last level's challenge is r itself. An inner level's is weights. */
NOINLINE void draw_challenge(const poplar_scheme *scheme, const uint8_t *verify_key,
                             const uint8_t *seed, uint32_t level, size_t width, uint8_t *out) {
    const uint8_t level_bytes[2] = {(uint8_t)(level >> 8), (uint8_t)level};
    xof x = {.key = NULL};
    poplar_xof_start(&x.sponge, scheme, USAGE_CHALLENGE, verify_key, POPLAR_VERIFY_KEY_SIZE);
    poplar_absorb(&x.sponge, seed, POPLAR_CHALLENGE_SEED_SIZE);
    poplar_absorb(&x.sponge, level_bytes, sizeof level_bytes);
    poplar_finish(&x.sponge, DOMAIN_XOF);
    if (level == last_level(scheme)) {
        poplar_xof_next(&x, POPLAR_FIELD255, width, out);
        return;
    }
    for (size_t i = 0; i < width; i++) {
        uint64_t r;
        poplar_xof_next(&x, POPLAR_FIELD64, 1, &r);
        scheme->backend->put_weights(out, i, r);
    }
}

void poplar_challenge(const poplar_scheme *scheme, const uint8_t *verify_key, const uint8_t *seed,
                      uint32_t level, size_t width, uint8_t *challenge) {
    draw_challenge(scheme, verify_key, seed, level, width, challenge);
    poplar_wipe_stack();
}

void poplar_level(const poplar_scheme *scheme, const poplar_level_args *args) {
    scheme->backend->level(scheme, args);
    poplar_wipe_stack();
}

/* Microbenchmarks of the core. Prints "back end, name, nanoseconds", separated by tabs.
 * Each figure is the best of many short runs, which is what a busy machine disturbs least.
 *
 *   micro all BACKEND      measures one back end
 *   micro floor            measures AES and Keccak alone
 *   micro sustain BACKEND  does so for one back end, and gives the means over some seconds */
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "probes.h"

enum { BITS = 256, REPORTS = 256, ELEMENTS = 512, MOST_CANDIDATES = 200 };

static probes registered[8];
static size_t registered_count;

void register_probes(probes p) { registered[registered_count++] = p; }

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return 1e9 * (double)t.tv_sec + (double)t.tv_nsec;
}

/* `work` is an expression that does some work, and says how many items that was. */
#define MEASURE(backend_name, name, work)                                                          \
    do {                                                                                           \
        double best = 1e30;                                                                        \
        for (double until = now() + 0.2e9, start; (start = now()) < until;) {                      \
            double items = (double)(work), each = (now() - start) / items;                         \
            if (each < best) best = each;                                                          \
        }                                                                                          \
        printf("%s\t%s\t%.4f\n", backend_name, name, best);                                        \
    } while (0)

/* Filler for timing only, and never freed. Every element of either field is in range. */
static uint8_t *filled(size_t size) {
    uint8_t *bytes = aligned_alloc(64, round_up(size + 1, 64));
    if (!bytes) abort();
    for (size_t i = 0; i < size; i += 8) store64(bytes + i, (i + 1) * 0x9e3779b97f4a7c15 >> 2);
    return bytes;
}

static void measure_fields(void) {
    uint8_t *a = filled(32 * ELEMENTS), *b = filled(32 * ELEMENTS), *out = filled(32 * ELEMENTS);
#define FIELD(name, call, field)                                                                   \
    MEASURE("scalar", name, (call(field, a, b, ELEMENTS, out), ELEMENTS))
    FIELD("Field64 addition", poplar_field_add, POPLAR_FIELD64);
    FIELD("Field64 multiplication", poplar_field_mul, POPLAR_FIELD64);
    FIELD("Field255 addition", poplar_field_add, POPLAR_FIELD255);
    FIELD("Field255 multiplication", poplar_field_mul, POPLAR_FIELD255);
}

typedef struct {
    poplar_scheme scheme;
    uint8_t *indices, *nonces, *rand, *public_shares, *leader, *helper, *scratch, *heads, *rows;
} batch;

static size_t shard(batch *b, size_t n) {
    poplar_shard(&b->scheme, n, b->indices, NULL, b->nonces, b->rand, b->public_shares, b->leader,
                 b->helper, b->scratch);
    return n;
}

static size_t pack(batch *b) {
    poplar_pack(&b->scheme, 0, REPORTS, REPORTS, b->nonces, b->public_shares, b->leader, b->heads,
                b->rows);
    return REPORTS;
}

typedef struct {
    const char *name;
    int common; /* Protocol 2's sketch, with one challenge for all reports. */
    uint32_t level, steps;
    size_t width;
} level_case;

static const level_case cases[] = {
    {"protocol 1, 200 candidates", 0, 100, 1, 200},
    {"protocol 2, 200 candidates", 1, 100, 1, 200},
    {"protocol 1, 24 candidates", 0, 100, 1, 24},
    {"protocol 2, 24 candidates", 1, 100, 1, 24},
    {"protocol 1, 8 candidates", 0, 100, 1, 8},
    {"protocol 2, 8 candidates", 1, 100, 1, 8},
    {"protocol 1, last level", 0, BITS - 1, 1, 200},
    {"protocol 2, last level", 1, BITS - 1, 1, 200},
    {"a node of padding, 100 strings", 1, 200, 160, 100},
    {"a node of padding, 12 strings", 1, 200, 160, 12},
};

/* One step is a level like most of a real run's: every other node survives, and both its children
 * are tried. More steps are a walk through padding, where each node has one child. */
static void measure_level(batch *b, level_case c) {
    uint32_t ancestors[MOST_CANDIDATES], shared[MOST_CANDIDATES], kept_bits = c.level + 1 - c.steps;
    size_t size = c.level / 8 + 1, spacing = poplar_nodes_size(c.width);
    size_t children = c.steps == 1 ? 2 : 1;
    uint8_t *prefixes = memset(filled(c.width * size), 0, c.width * size);
    for (size_t i = 0; i < c.width; i++) {
        prefixes[i * size] = (uint8_t)(i / children);
        prefixes[i * size + size - 1] = (uint8_t)(i % children << (7 - c.level % 8));
        ancestors[i] = (uint32_t)(i / children * children);
    }
    size_t length = poplar_plan_var(prefixes, c.width, c.level, kept_bits, ancestors, shared, NULL);
    uint32_t *plan = (uint32_t *)(void *)filled(length * sizeof *plan);
    poplar_plan_var(prefixes, c.width, c.level, kept_bits, ancestors, shared, plan);
    uint8_t *nodes = filled(REPORTS * spacing), *challenge = filled(poplar_challenge_size(c.width));
    poplar_challenge(&b->scheme, b->rand, b->nonces, c.level, c.width, challenge);
    int leaf = c.level == BITS - 1;
    poplar_level_args args = {
        .mode = POPLAR_SKETCH,
        .verify_key = b->rand,
        .challenge = c.common ? challenge : NULL,
        .level = c.level,
        .width = c.width,
        .prefixes = prefixes,
        .steps = c.steps,
        .plan = plan,
        .unsketched = c.steps - 1,
        .capacity = REPORTS,
        .count = leaf || c.steps > 1 ? 16 : REPORTS,
        .live = memset(filled(REPORTS), 1, REPORTS),
        .heads = b->heads,
        .rows = b->rows + REPORTS * poplar_row_offset(&b->scheme, kept_bits),
        .nodes_in = nodes,
        .width_in = c.width,
        .spacing_in = spacing,
        .nodes_out = leaf ? NULL : nodes,
        .keep_level = c.level,
        .spacing_out = spacing,
        .scratch = filled(poplar_level_scratch_size(c.width)),
        .sum = filled(32 * c.width),
        .first = filled(96 * REPORTS),
        .correlations = filled(64 * REPORTS),
    };
    MEASURE(b->scheme.backend->name, c.name,
            (poplar_level(&b->scheme, &args), args.count * c.width * c.steps));
}

static void measure_reports(const poplar_backend *backend) {
    batch b = {.scheme = {backend, POPLAR_POPLAR1, BITS, 0, filled(38), 38}};
    b.indices = filled(REPORTS * BITS / 8);
    b.nonces = filled(REPORTS * POPLAR_NONCE_SIZE);
    b.rand = filled(REPORTS * POPLAR_RAND_SIZE);
    b.public_shares = filled(REPORTS * poplar_public_share_size(&b.scheme));
    b.leader = filled(REPORTS * poplar_input_share_size(&b.scheme));
    b.helper = filled(REPORTS * poplar_input_share_size(&b.scheme));
    b.scratch = filled(poplar_shard_scratch_size(&b.scheme, REPORTS));
    b.heads = filled(REPORTS * POPLAR_HEAD_SIZE);
    b.rows = filled(REPORTS * poplar_row_offset(&b.scheme, BITS));
    MEASURE(backend->name, "key generation, one report", shard(&b, 1));
    MEASURE(backend->name, "key generation, in bulk", shard(&b, 32));
    shard(&b, REPORTS);
    MEASURE(backend->name, "storing a report by level", pack(&b));
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) measure_level(&b, cases[i]);
}

static void sustain(const probes *p) {
    double aes = 0, keccak = 0, runs = 0;
    for (double until = now() + 4e9, start; (start = now()) < until; runs++) {
        double items = (double)p->aes(20000), middle = now();
        aes += (middle - start) / items;
        items = (double)p->keccak(2000);
        keccak += (now() - middle) / items;
    }
    printf("%s\tAES block\t%.4f\n", p->backend->name, aes / runs);
    printf("%s\tKeccak permutation\t%.4f\n", p->backend->name, keccak / runs);
}

int main(int argc, char **argv) {
    const char *what = argc > 1 ? argv[1] : "all";
    int floor_only = strcmp(what, "all") != 0;
    const poplar_backend *backend;
    if (!floor_only) measure_fields();
    for (size_t position = 0; (backend = poplar_backend_at(position)); position++) {
        const probes *p = registered;
        while (p->backend != backend) p++;
        if (argc > 2 && strcmp(argv[2], backend->name) != 0) continue;
        if (strcmp(what, "sustain") == 0) {
            sustain(p);
            continue;
        }
        MEASURE(backend->name, "AES block", p->aes(2000));
        MEASURE(backend->name, "Keccak permutation", p->keccak(200));
        if (!floor_only) measure_reports(backend);
    }
    return 0;
}

/* The C core of Poplar. "The draft" is draft-irtf-cfrg-vdaf-20. "The paper" is Boneh, Boyle,
 * Corrigan-Gibbs, Gilboa and Ishai, "Lightweight Techniques for Private Heavy Hitters".
 *
 * The caller owns all memory and checks all sizes: no function allocates, keeps state or fails.
 * Buffers need no alignment unless stated, and outputs overlap no input unless stated.
 *
 * No branch or address depends on a secret, but for the resampling of a field element that is out
 * of range. Functions that end in _var take public data only.
 *
 * A field element is little-endian and below its modulus, in and out. An index or prefix is packed
 * most significant bit first, with unused bits zero. `bits` is 1 to 65536, and `agg_id` 0 or 1.
 */
#ifndef POPLAR_H
#define POPLAR_H

#include <stddef.h>
#include <stdint.h>

#define POPLAR_SEED_SIZE 16
#define POPLAR_NONCE_SIZE 16
#define POPLAR_VERIFY_KEY_SIZE 32
#define POPLAR_CHALLENGE_SEED_SIZE 32
#define POPLAR_RAND_SIZE 128
#define POPLAR_MAX_BITS 65536
#define POPLAR_MAX_CONTEXT 65527 /* A tag is at most 65535 bytes, of which 8 are fixed. */

/* ---- Back ends ---- */

typedef struct poplar_backend poplar_backend;

/* The back ends that this CPU and operating system run, fastest first. NULL past the last. */
const poplar_backend *poplar_backend_at(size_t position);
const char *poplar_backend_name(const poplar_backend *backend);

/* ---- Groups and fields ---- */

/* Each value is the size of one element in bytes. Bytes add by XOR, and are no field. */
typedef enum { POPLAR_BYTES = 1, POPLAR_FIELD64 = 8, POPLAR_FIELD255 = 32 } poplar_group;

/* 1 if all n elements are below the modulus, else 0. */
int poplar_field_valid(poplar_group field, const uint8_t *a, size_t n);

/* Element by element, over n elements. `out` may be `a` or `b`. The inverse of zero is zero. */
void poplar_field_add(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                      uint8_t *out);
void poplar_field_sub(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                      uint8_t *out);
void poplar_field_mul(poplar_group field, const uint8_t *a, const uint8_t *b, size_t n,
                      uint8_t *out);
void poplar_field_inv(poplar_group field, const uint8_t *a, size_t n, uint8_t *out);

/* ---- XOFs (draft, section 6.2) ---- */

/* TurboSHAKE128 of RFC 9861. `domain` is 1 to 127. */
void poplar_turboshake128(const uint8_t *message, size_t message_len, uint8_t domain, uint8_t *out,
                          size_t out_len);

/* The first n elements of XofTurboShake128. seed_len <= 255 and dst_len <= 65535. */
void poplar_xof_turboshake(const uint8_t *seed, size_t seed_len, const uint8_t *dst, size_t dst_len,
                           const uint8_t *binder, size_t binder_len, poplar_group group, size_t n,
                           uint8_t *out);

/* The first n elements of XofFixedKeyAes128, whose seed has 16 bytes. dst_len <= 65535. */
void poplar_xof_aes(const poplar_backend *backend, const uint8_t *seed, const uint8_t *dst,
                    size_t dst_len, const uint8_t *binder, size_t binder_len, poplar_group group,
                    size_t n, uint8_t *out);

/* ---- Point functions, one key at a time ---- */

typedef struct {
    const poplar_backend *backend;
    uint32_t bits;
    size_t value_len; /* Elements in each value: at least 1. */
    const uint8_t *ctx;
    size_t ctx_len;
    const uint8_t *nonce;
} poplar_point_params;

/* The paper's Gen, for the IDPF of the draft's section 8.3. Its public share is ceil(bits / 4)
 * bytes of control bits, 16 * bits of seeds, 8 * value_len * (bits - 1) of inner and 32 * value_len
 * of leaf corrections. `keys` holds the two 16-byte keys, which the caller draws at random.
 * `beta_inner` has value_len * (bits - 1) elements of Field64, and `beta_leaf` value_len of
 * Field255. */
void poplar_idpf_gen(const poplar_point_params *params, const uint8_t *alpha,
                     const uint8_t *beta_inner, const uint8_t *beta_leaf, const uint8_t *keys,
                     uint8_t *public_share);

/* The paper's EvalNext. Steps from a node to its child `bit` at `level`, and writes this
 * aggregator's share of the child's value, already negated for aggregator 1. `node` is a seed and
 * then a control byte (0 or 1), and is updated in place. The root is the key and then agg_id. */
void poplar_idpf_eval_next(const poplar_point_params *params, uint32_t agg_id,
                           const uint8_t *public_share, uint32_t level, uint32_t bit, uint8_t *node,
                           uint8_t *value);

/* The paper's EvalPrefix: shares of the values at n prefixes of level + 1 bits each. */
void poplar_idpf_eval(const poplar_point_params *params, uint32_t agg_id,
                      const uint8_t *public_share, const uint8_t *key, uint32_t level,
                      const uint8_t *prefixes, size_t n, uint8_t *values);

/* The DPF with public parameters and a bound leaf. Its public share is the control bits and seeds
 * as above, then value_len elements of `group`. */
void poplar_dpf_gen(const poplar_point_params *params, poplar_group group, const uint8_t *alpha,
                    const uint8_t *beta, const uint8_t *keys, uint8_t *public_share);

/* Shares of the values at n points, in any order. */
void poplar_dpf_eval(const poplar_point_params *params, poplar_group group, uint32_t agg_id,
                     const uint8_t *public_share, const uint8_t *key, const uint8_t *points,
                     size_t n, uint8_t *values);

/* ---- The sketch (paper, appendix C.4) ----
 *
 * The paper's v is the votes, its kappa the authenticator, and its r the challenge. `first` and
 * `second` are an aggregator's shares in the two rounds. */

/* The client's (A, B), from the masks (a, b, c) and the authenticator. */
void poplar_sketch_correlate(poplar_group field, const uint8_t *masks, const uint8_t *authenticator,
                             uint8_t *correlation);

/* A share of (Z, Z*, Z**), from shares of n votes, n authenticators and 3 masks, and the
 * n elements of the challenge. */
void poplar_sketch_first(poplar_group field, const uint8_t *votes, const uint8_t *authenticators,
                         const uint8_t *challenge, size_t n, const uint8_t *masks, uint8_t *first);

/* One second-round element for each of n reports, from its first-round message (the sum of both
 * shares: 3 elements) and this aggregator's share of its (A, B). */
void poplar_sketch_second(poplar_group field, uint32_t agg_id, const uint8_t *messages,
                          const uint8_t *correlations, size_t n, uint8_t *second);

/* The same under a common challenge, where the first round is a share of Z alone, and the level
 * kernel has taken the shares of Z* and Z** from B: agg_id Z^2 + A Z + B for each report. */
void poplar_sketch_second_common(poplar_group field, uint32_t agg_id, const uint8_t *own_first,
                                 const uint8_t *peer_first, const uint8_t *correlations, size_t n,
                                 uint8_t *second);

/* Sets failed[i] to 1 if report i's two second-round shares do not cancel, else to 0. */
void poplar_sketch_decide(poplar_group field, const uint8_t *second_a, const uint8_t *second_b,
                          size_t n, uint8_t *failed);

/* ---- Reports ---- */

typedef enum {
    POPLAR_POPLAR1,   /* The draft's section 8. */
    POPLAR_HISTOGRAM, /* A DPF with a bound leaf. Only the last level has values. */
    POPLAR_PAYLOAD    /* Poplar1's inner levels, and a bound leaf that also masks a payload. */
} poplar_kind;

typedef struct {
    const poplar_backend *backend;
    poplar_kind kind;
    uint32_t bits;
    size_t payload_size; /* Zero unless the kind is POPLAR_PAYLOAD. */
    const uint8_t *ctx;
    size_t ctx_len;
} poplar_scheme;

uint32_t poplar_vdaf_id(const poplar_scheme *scheme);
size_t poplar_public_share_size(const poplar_scheme *scheme);
size_t poplar_input_share_size(const poplar_scheme *scheme);
size_t poplar_shard_scratch_size(const poplar_scheme *scheme, size_t n);

/* Makes n reports. Every buffer but `scratch` has one item per report, end to end. `rand` has
 * POPLAR_RAND_SIZE random bytes for each. `scratch` is aligned to 8 bytes, and comes back wiped. */
void poplar_shard(const poplar_scheme *scheme, size_t n, const uint8_t *indices,
                  const uint8_t *payloads, const uint8_t *nonces, const uint8_t *rand,
                  uint8_t *public_shares, uint8_t *leader_shares, uint8_t *helper_shares,
                  uint8_t *scratch);

/* Sets ok[i] to 1 if report i has no stray control bit and no element out of range, else to 0. */
void poplar_well_formed(const poplar_scheme *scheme, size_t n, const uint8_t *public_shares,
                        const uint8_t *input_shares, uint8_t *ok);

/* ---- The level kernel ----
 *
 * It needs 64-bit pointers, and works on a block of reports, whose capacity is a multiple of
 * POPLAR_BLOCK_UNIT below 2^30. A block has three parts:
 *
 *   heads   for each report, its keys and its place in its stream of masks
 *   rows    for each level, what every report needs there
 *   nodes   for each report, the tree nodes that an earlier call kept, all on one level
 *
 * Heads and nodes are aligned to 64 bytes, and rows and the scratch space to 8. Their layout
 * belongs to the back end, so they are never a stored format. */

#define POPLAR_BLOCK_UNIT 8
#define POPLAR_HEAD_SIZE 304
#define POPLAR_FROM_ROOT 0xffffffff

/* The bytes per report in the rows of all levels before `level`, for 0 <= level <= bits. */
size_t poplar_row_offset(const poplar_scheme *scheme, uint32_t level);

/* The bytes per report of `width` nodes. */
size_t poplar_nodes_size(size_t width);
size_t poplar_level_scratch_size(size_t width);

/* Fills the heads and rows of a block from n well-formed reports, 0 < n <= capacity. */
void poplar_pack(const poplar_scheme *scheme, uint32_t agg_id, size_t n, size_t capacity,
                 const uint8_t *nonces, const uint8_t *public_shares, const uint8_t *input_shares,
                 uint8_t *heads, uint8_t *rows);

/* Plans the walk to `width` distinct prefixes of level + 1 bits, with width < 2^30. Nodes are at
 * hand for some prefixes of `kept_bits` <= level bits. ancestors[i] is the position among them of
 * prefix i's ancestor, or POPLAR_FROM_ROOT if it has none there. The walk takes level + 1 steps if
 * any prefix starts from the root, and otherwise level + 1 - kept_bits.
 *
 * Returns the plan's length, and writes it unless `plan` is NULL. `shared` is scratch space for
 * `width` numbers. */
size_t poplar_plan_var(const uint8_t *prefixes, size_t width, uint32_t level, uint32_t kept_bits,
                       const uint32_t *ancestors, uint32_t *shared, uint32_t *plan);

/* The common challenge: one vector r for all reports on a level, in place of the draft's vector
 * for each report. `seed` has POPLAR_CHALLENGE_SEED_SIZE bytes. The challenge is aligned to 8
 * bytes, has the back end's own layout, and is as secret as the verify key. */
size_t poplar_challenge_size(size_t width);
void poplar_challenge(const poplar_scheme *scheme, const uint8_t *verify_key, const uint8_t *seed,
                      uint32_t level, size_t width, uint8_t *challenge);

typedef enum {
    POPLAR_SKETCH, /* Add the output shares into `sum`, and write `first` and `correlations`. */
    POPLAR_SUM,    /* Add the output shares into `sum`. */
    POPLAR_OPEN    /* XOR the payload shares into `sum`: the last level of POPLAR_PAYLOAD only. */
} poplar_mode;

typedef struct {
    poplar_mode mode;
    uint32_t agg_id;
    const uint8_t *verify_key;
    const uint8_t *challenge; /* From poplar_challenge(), or NULL for the draft's sketch. */

    uint32_t level;
    size_t width;
    const uint8_t *prefixes;
    uint32_t steps; /* Zero if `nodes_in` are the prefixes' own nodes. */
    const uint32_t *plan;
    uint32_t unsketched; /* Levels passed over since the last sketch, or since the root. */

    /* The call covers reports start to start + count - 1: multiples of POPLAR_BLOCK_UNIT. The
     * pointers here are to the whole block's data. */
    size_t capacity, start, count;
    const uint8_t *live; /* 1 for a report that takes part, else 0. Public. */
    uint8_t *heads;
    const uint8_t *rows;     /* From the level where the walk starts, or `level` if steps is 0. */
    const uint8_t *payloads; /* For POPLAR_OPEN: the end of each report's public share. */

    /* These point to the nodes of report `start`. A spacing is the bytes from one report's nodes to
     * the next one's: at least poplar_nodes_size(). */
    const uint8_t *nodes_in; /* NULL if every prefix starts from the root. */
    size_t width_in, spacing_in;
    uint8_t *nodes_out;  /* NULL to keep nothing. May be `nodes_in`, if the spacings are equal. */
    uint32_t keep_level; /* The walk's nodes on this level are kept. It is below `nodes_in`. */
    size_t spacing_out;

    uint8_t *scratch; /* Comes back wiped. */
    uint8_t *sum;     /* One element, or one payload, for each prefix. */
    /* For each live report of the call, its shares of (Z, Z*, Z**) and of (A, B). Under a common
     * challenge they are its shares of Z and of (A, B - Z* - Z**). */
    uint8_t *first, *correlations;
} poplar_level_args;

void poplar_level(const poplar_scheme *scheme, const poplar_level_args *args);

#endif

/* What src/core.ts calls: sharding on the portable back end, one report at a time. */
#include "backend.h"

#define EXPORT(name) __attribute__((export_name(#name))) name

/* With this bound and POPLAR_MAX_BITS, no size in poplar.h comes near 2^32. */
#define MAX_PAYLOAD ((size_t)1 << 30)

static poplar_scheme scheme;

/* Sets the scheme for the calls that follow. Returns 0 if the core has no such scheme. */
int EXPORT(choose)(poplar_kind kind, uint32_t bits, size_t payload_size) {
    if (kind > POPLAR_PAYLOAD || bits < 1 || bits > POPLAR_MAX_BITS) return 0;
    if (payload_size > (kind == POPLAR_PAYLOAD ? MAX_PAYLOAD : 0)) return 0;
    scheme = (poplar_scheme){
        .backend = &poplar_portable, .kind = kind, .bits = bits, .payload_size = payload_size};
    return 1;
}

size_t EXPORT(public_share_size)(void) { return poplar_public_share_size(&scheme); }
size_t EXPORT(input_share_size)(void) { return poplar_input_share_size(&scheme); }
size_t EXPORT(scratch_size)(void) { return poplar_shard_scratch_size(&scheme, 1); }

void EXPORT(shard)(size_t ctx_len, const uint8_t *ctx, const uint8_t *index, const uint8_t *payload,
                   const uint8_t *nonce, const uint8_t *rand, uint8_t *public_share,
                   uint8_t *leader_share, uint8_t *helper_share, uint8_t *scratch) {
    scheme.ctx = ctx;
    scheme.ctx_len = ctx_len;
    poplar_shard(&scheme, 1, index, payload, nonce, rand, public_share, leader_share, helper_share,
                 scratch);
}

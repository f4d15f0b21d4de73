#include "xof.h"

#include "element.h"
#include "keccak.h"

#define WIRE_VERSION 18

void poplar_absorb(sponge *s, const void *data, size_t size) {
    const uint8_t *in = data;
    while (size > 0) {
        uint8_t *state = (uint8_t *)s->state + s->at;
        size_t n = min_size(size, RATE - s->at), i = 0;
        for (; i + 8 <= n; i += 8) store64(state + i, load64(state + i) ^ load64(in + i));
        for (; i < n; i++) state[i] ^= in[i];
        in += n;
        size -= n;
        s->at += n;
        if (s->at == RATE) {
            keccak(s->state);
            s->at = 0;
        }
    }
}

void poplar_finish(sponge *s, uint8_t domain) {
    ((uint8_t *)s->state)[s->at] ^= domain;
    ((uint8_t *)s->state)[RATE - 1] ^= 0x80;
    s->at = RATE;
}

void poplar_squeeze(sponge *s, void *out, size_t size) {
    for (size_t done = 0, n; done < size; done += n, s->at += n) {
        if (s->at == RATE) {
            keccak(s->state);
            s->at = 0;
        }
        n = min_size(size - done, RATE - s->at);
        memcpy((uint8_t *)out + done, (uint8_t *)s->state + s->at, n);
    }
}

static void start_with_length(sponge *s, size_t dst_len) {
    *s = (sponge){.state = {dst_len}, .at = 2};
}

void poplar_absorb_tag(sponge *s, const poplar_scheme *scheme, usage use) {
    uint64_t class = (uint64_t)use >> 16;
    /* The draft's IDPF is algorithm 0 of its class. Our kinds use their VDAF's number in both. */
    uint64_t algorithm = class == 1 && scheme->kind == POPLAR_POPLAR1 ? 0 : poplar_vdaf_id(scheme);
    uint64_t tag = __builtin_bswap64((uint64_t)WIRE_VERSION << 56 | class << 48 | algorithm << 16 |
                                     ((uint64_t)use & 0xffff));
    start_with_length(s, sizeof tag + scheme->ctx_len);
    poplar_absorb(s, &tag, sizeof tag);
    poplar_absorb(s, scheme->ctx, scheme->ctx_len);
}

void poplar_xof_start(sponge *s, const poplar_scheme *scheme, usage use, const void *seed,
                      uint8_t seed_size) {
    poplar_absorb_tag(s, scheme, use);
    poplar_absorb(s, &seed_size, 1);
    if (seed) poplar_absorb(s, seed, seed_size);
}

static block key_for_binder(sponge *s, const uint8_t *binder, size_t binder_len) {
    block key;
    poplar_absorb(s, binder, binder_len);
    poplar_finish(s, DOMAIN_FIXED_KEY);
    poplar_squeeze(s, &key, sizeof key);
    return key;
}

block poplar_fixed_key(const poplar_scheme *scheme, usage use, const uint8_t *nonce) {
    sponge s;
    poplar_absorb_tag(&s, scheme, use);
    return key_for_binder(&s, nonce, POPLAR_NONCE_SIZE);
}

/* The AES stream keeps this many blocks in the sponge's state, which it has no other use for. */
#define BUFFERED_BLOCKS 4
#define BUFFERED (BUFFERED_BLOCKS * sizeof(block))

void poplar_xof_start_aes(xof *x, const poplar_backend *backend, const aes_key *key, block seed) {
    *x = (xof){.sponge.at = BUFFERED, .backend = backend, .key = key, .seed = seed};
}

static void next_bytes(xof *x, uint8_t *out, size_t size) {
    sponge *s = &x->sponge;
    if (!x->key) {
        poplar_squeeze(s, out, size);
        return;
    }
    for (size_t done = 0, n; done < size; done += n, s->at += n) {
        if (s->at == BUFFERED) {
            block blocks[BUFFERED_BLOCKS];
            for (size_t i = 0; i < BUFFERED_BLOCKS; i++) {
                blocks[i] = (block){x->seed.lo ^ x->counter++, x->seed.hi};
            }
            x->backend->hash(x->key, blocks, BUFFERED_BLOCKS);
            memcpy(s->state, blocks, BUFFERED);
            s->at = 0;
        }
        n = min_size(size - done, BUFFERED - s->at);
        memcpy(out + done, (uint8_t *)s->state + s->at, n);
    }
}

void poplar_xof_next(xof *x, poplar_group group, size_t n, void *out) {
    if (group == POPLAR_BYTES) {
        next_bytes(x, out, n);
        return;
    }
    for (uint8_t *draw = out; n > 0; n--, draw += group) {
        do {
            next_bytes(x, draw, group);
            if (group == POPLAR_FIELD255) draw[31] &= 0x7f;
        } while (poplar_declassify(element_overflows(group, draw)));
    }
}

NOINLINE void turboshake(const uint8_t *message, size_t message_len, uint8_t domain, uint8_t *out,
                         size_t out_len) {
    sponge s = {.at = 0};
    poplar_absorb(&s, message, message_len);
    poplar_finish(&s, domain);
    poplar_squeeze(&s, out, out_len);
}

void poplar_turboshake128(const uint8_t *message, size_t message_len, uint8_t domain, uint8_t *out,
                          size_t out_len) {
    turboshake(message, message_len, domain, out, out_len);
    poplar_wipe_stack();
}

void poplar_xof_turboshake(const uint8_t *seed, size_t seed_len, const uint8_t *dst, size_t dst_len,
                           const uint8_t *binder, size_t binder_len, poplar_group group, size_t n,
                           uint8_t *out) {
    xof x = {.key = NULL};
    uint8_t seed_size = (uint8_t)seed_len;
    start_with_length(&x.sponge, dst_len);
    poplar_absorb(&x.sponge, dst, dst_len);
    poplar_absorb(&x.sponge, &seed_size, 1);
    poplar_absorb(&x.sponge, seed, seed_len);
    poplar_absorb(&x.sponge, binder, binder_len);
    poplar_finish(&x.sponge, DOMAIN_XOF);
    poplar_xof_next(&x, group, n, out);
    wipe(&x, sizeof x);
    poplar_wipe_stack();
}

void poplar_xof_aes(const poplar_backend *backend, const uint8_t *seed, const uint8_t *dst,
                    size_t dst_len, const uint8_t *binder, size_t binder_len, poplar_group group,
                    size_t n, uint8_t *out) {
    xof x;
    aes_key key;
    start_with_length(&x.sponge, dst_len);
    poplar_absorb(&x.sponge, dst, dst_len);
    backend->expand_key(&key, key_for_binder(&x.sponge, binder, binder_len));
    poplar_xof_start_aes(&x, backend, &key, (block){load64(seed), load64(seed + 8)});
    poplar_xof_next(&x, group, n, out);
    wipe(&x, sizeof x);
    poplar_wipe_stack();
}

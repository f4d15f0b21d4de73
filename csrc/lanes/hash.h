/* XofFixedKeyAes128 with a different key in every lane. */

_Static_assert(sizeof(round_keys) <= sizeof(aes_key), "aes_key holds any back end's round keys");

/* The draft's hash_block(), in place. */
INLINE void hash(const round_keys *keys, blocks x[WAYS]) {
    blocks sigma[WAYS];
    EACH_WAY (way) x[way] = sigma[way] = (blocks){x[way].hi, x[way].hi ^ x[way].lo};
    aes_encrypt(keys, x);
    EACH_WAY (way) {
        x[way].lo ^= sigma[way].lo;
        x[way].hi ^= sigma[way].hi;
    }
}

/* The input whose hash is block number `counter` of a seed's stream. */
INLINE blocks at_block(blocks seed, uint64_t counter) {
    return (blocks){seed.lo ^ counter, seed.hi};
}

/* The two Field64 elements that convert() draws from `seed`, when block 1 may not be enough. */
NOINLINE void resample_values(const round_keys *keys, const blocks *seed, blocks *values) {
    vec drawn[2] = {{0}};
    size_t have[LANES] = {0}, missing = 2 * LANES;
    for (uint64_t counter = 1; missing > 0; counter += WAYS) {
        blocks x[WAYS];
        EACH_WAY (way) x[way] = at_block(*seed, counter + way);
        hash(keys, x);
        for (size_t lane = 0; lane < LANES; lane++) {
            for (size_t i = 0; i < 2 * WAYS && have[lane] < 2; i++) {
                uint64_t draw = i % 2 ? x[i / 2].hi[lane] : x[i / 2].lo[lane];
                if (!poplar_declassify(draw < P64)) continue;
                drawn[have[lane]++][lane] = draw;
                missing--;
            }
        }
    }
    *values = (blocks){drawn[0], drawn[1]};
}

static void expand_one_key(aes_key *expanded, block key) {
    aes_expand((round_keys *)expanded, (blocks){splat(key.lo), splat(key.hi)});
}

static void hash_with_one_key(const aes_key *key, block *data, size_t n) {
    for (size_t start = 0; start < n; start += WAYS * LANES) {
        size_t count = min_size(WAYS * LANES, n - start);
        blocks x[WAYS] = {{{0}, {0}}};
        for (size_t i = 0; i < count; i++) {
            x[i / LANES].lo[i % LANES] = data[start + i].lo;
            x[i / LANES].hi[i % LANES] = data[start + i].hi;
        }
        hash((const round_keys *)key, x);
        for (size_t i = 0; i < count; i++) {
            data[start + i] = (block){x[i / LANES].lo[i % LANES], x[i / LANES].hi[i % LANES]};
        }
    }
}

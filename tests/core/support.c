/* Failures, memory and seeded inputs. */
#include "driver.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(start, size) ((void)0)
#endif

static const char *case_backend = "", *case_name = "";
static uint64_t case_number;

void fail(const char *what) {
    printf("\nFAILED: %s\n  on %s, %s %" PRIu64 "\n", what, case_backend, case_name, case_number);
    exit(1);
}

/* An arena, so that two runs of a case have the same addresses. */
static _Alignas(64) uint8_t arena[48 << 20];
static size_t used;
uint8_t junk = 0xa5;

void begin_case(const poplar_backend *backend, const char *name, uint64_t number) {
    case_backend = poplar_backend_name(backend);
    case_name = name;
    case_number = number;
    used = 0;
}

static void *allocate_at(size_t offset, size_t size) {
    size_t span = (offset + size + 127) / 64 * 64;
    REQUIRE(span <= sizeof arena - used);
    uint8_t *start = arena + used + offset;
    ASAN_POISON_MEMORY_REGION(arena + used, span);
    ASAN_UNPOISON_MEMORY_REGION(start, size);
    used += span;
    return memset(start, junk, size);
}

void *allocate(size_t size) { return allocate_at(9, size); }
void *allocate_words(size_t size) { return allocate_at(8, size); }
void *allocate_lines(size_t size) { return allocate_at(64, size); }
uint8_t *copy_of(const void *data, size_t size) { return memcpy(allocate(size), data, size); }

void require_wiped(const uint8_t *scratch, size_t size) {
    for (size_t i = 0; i < size; i++) REQUIRE(scratch[i] == 0 || scratch[i] == junk);
}

/* SplitMix64's output function. */
static uint64_t mix(uint64_t x) {
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

static uint64_t state;
uint64_t variant;

void seed_random(uint64_t seed) { state = mix(seed); }
static uint64_t next(void) { return mix(state += 0x9e3779b97f4a7c15); }
size_t below(size_t limit) { return next() % limit; }

uint8_t *public_bytes(size_t size) {
    uint8_t *bytes = allocate(size);
    for (size_t i = 0; i < size; i++) bytes[i] = (uint8_t)next();
    return bytes;
}

/* Variant 0 changes nothing, as mix(0) is 0. */
void vary(uint8_t *secret, size_t size) {
    for (size_t i = 0; i < size; i++) secret[i] ^= (uint8_t)mix(variant * next());
}

uint8_t *secret_bytes(size_t size) {
    uint8_t *bytes = public_bytes(size);
    vary(bytes, size);
    conceal(bytes, size);
    return bytes;
}

void put_elements(poplar_group group, uint8_t *out, size_t n) {
    const uint64_t all = UINT64_MAX, largest64 = all << 32;
    for (size_t i = 0; i < n; i++) {
        uint64_t words[4], shape = mix(next() + variant) % 4, small = mix(next() + variant) % 3;
        for (size_t k = 0; k < 4; k++) words[k] = mix(next() + variant);
        if (shape == 0) words[0] = small, words[1] = words[2] = words[3] = 0;
        if (group == POPLAR_FIELD64) {
            words[0] = shape == 1 ? largest64 - small : words[0] % largest64;
        } else {
            if (shape == 1) words[0] = all - 19 - small, words[1] = words[2] = words[3] = all;
            words[3] >>= 1;
        }
        memcpy(out + i * group, words, group);
    }
    conceal(out, n * group);
}

uint8_t *secret_elements(poplar_group group, size_t n) {
    uint8_t *elements = allocate(n * group);
    put_elements(group, elements, n);
    return elements;
}

void clear_padding(uint8_t *strings, size_t n, size_t bits) {
    for (size_t i = 1; i <= n; i++) strings[i * packed_size(bits) - 1] &= 0xff << (-bits % 8);
}

bool same_start(const uint8_t *a, const uint8_t *b, size_t bits) {
    if (memcmp(a, b, bits / 8)) return false;
    return bits % 8 == 0 || (a[bits / 8] ^ b[bits / 8]) >> (8 - bits % 8) == 0;
}

uint64_t digest_of(uint64_t before, const void *data, size_t size) {
    for (size_t at = 0; at < size; at += 8) {
        uint64_t word = 0;
        memcpy(&word, (const uint8_t *)data + at, size - at < 8 ? size - at : 8);
        before = mix(before + 1) ^ word;
    }
    return mix(before + size);
}

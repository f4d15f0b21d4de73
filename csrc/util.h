/* Bytes, masks and wiping. */
#ifndef POPLAR_UTIL_H
#define POPLAR_UTIL_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if !defined(__SIZEOF_INT128__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Poplar needs GCC or Clang, and a 64-bit little-endian CPU or WebAssembly"
#endif

/* A block of reports can pass 4 GiB, so with 32-bit pointers the level kernel is left out. */
#define HAS_LEVEL_KERNEL (SIZE_MAX >= UINT64_MAX)

#define INLINE static inline __attribute__((always_inline, unused))
#define NOINLINE static __attribute__((noinline))
#define LIKELY(x) __builtin_expect(!!(x), 1)
#define UNLIKELY(x) __builtin_expect(!!(x), 0)
#define PRAGMA(text) _Pragma(#text)
#define UNROLL PRAGMA(GCC unroll 25)

/* Bounds on lazily reduced values, asserted in debug builds. */
#ifdef POPLAR_DEBUG
#include <assert.h>
#define BOUND(condition) assert(condition)
#else
#define BOUND(condition) ((void)0)
#endif

__extension__ typedef unsigned __int128 u128;

INLINE uint64_t load64(const uint8_t *in) {
    uint64_t word;
    memcpy(&word, in, 8);
    return word;
}

INLINE void store64(uint8_t *out, uint64_t word) { memcpy(out, &word, 8); }

INLINE size_t min_size(size_t a, size_t b) { return a < b ? a : b; }

INLINE size_t round_up(size_t n, size_t unit) { return (n + unit - 1) / unit * unit; }

/* Bytes in a packed prefix of level + 1 bits. */
INLINE size_t prefix_size(uint32_t level) { return level / 8 + 1; }

INLINE uint64_t prefix_bit(const uint8_t *prefix, uint32_t level) {
    return (uint64_t)(prefix[level / 8] >> (7 - level % 8)) & 1;
}

/* All ones if bit is 1, zero if it is 0. The barrier keeps the mask from becoming a branch. */
INLINE uint64_t mask_of(uint64_t bit) {
    uint64_t mask = 0 - bit;
    __asm__("" : "+r"(mask));
    return mask;
}

/* Into the second-level cache, as the first is full of the work in hand. */
INLINE void prefetch(const void *data, size_t size) {
    for (size_t at = 0; at < size; at += 64) __builtin_prefetch((const uint8_t *)data + at, 0, 2);
}

INLINE void wipe(void *secret, size_t size) {
    memset(secret, 0, size);
    __asm__ volatile("" : : "r"(secret) : "memory");
}

/* Wipes what the functions that the caller has called left on the stack. */
void poplar_wipe_stack(void);

/* Marks a value computed from secrets as safe to branch on. Only resampling may use it. */
#ifdef POPLAR_CHECK_CONSTANT_TIME
uint64_t poplar_declassify(uint64_t value);
#else
#define poplar_declassify(value) (value)
#endif

#endif

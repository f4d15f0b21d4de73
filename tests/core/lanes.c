/* Field64 in a back end's vector lanes, at the edges that hashed values meet once in 2^32, against
 * plain division. Compiled once for each back end, around the source that SOURCE names. */
#include "backend.h"
#include "driver.h"

/* Only the arithmetic is wanted. As an unused static, the rest of the back end is not compiled. */
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wold-style-declaration"
#endif
#define UNUSED_BACKEND static __attribute__((unused)) unused_backend
#define poplar_avx512 UNUSED_BACKEND
#ifndef COMPILING_avx512 /* Which points to this one. */
#define poplar_vaes UNUSED_BACKEND
#endif
#define poplar_aesni UNUSED_BACKEND
#define poplar_armv8_sha3 UNUSED_BACKEND
#define poplar_armv8 UNUSED_BACKEND
#define poplar_portable UNUSED_BACKEND
#include SOURCE

#ifdef LANES
#ifdef BACKEND_TARGET
TARGET_BEGIN(BACKEND_TARGET)
#endif

#define BIT(n) (UINT64_C(1) << (n))
static const uint64_t edges[] = {0,       1,           2,       BIT(22) - 1, BIT(31), LOW32,
                                 BIT(32), BIT(32) + 1, BIT(44), BIT(52) - 1, BIT(52), BIT(63) - 1,
                                 BIT(63), P64 - 2,     P64 - 1, P64,         P64 + 1, UINT64_MAX};

static uint64_t modulo(u128 x) { return (uint64_t)(x % P64); }

static void check_pairs(const uint64_t *as, const uint64_t *bs) {
    vec a, b, reduced;
    for (size_t lane = 0; lane < LANES; lane++) {
        a[lane] = as[lane];
        b[lane] = bs[lane];
        reduced[lane] = bs[lane] % P64;
    }
    moments products;
    vec totals[3];
    memset(&products, 0, sizeof products);
    lazy_sum sum = {.wrapped = {0}};
    for (size_t i = 0; i < MOMENT_TERMS; i++) {
        moments_add(&products, a, ~a, b);
        lazy_add(&sum, a);
    }
    vec added = v64_add(a, reduced), taken = v64_sub(a, reduced), product = v64_mul(a, b);
    moments_total(&products, totals);
    vec summed = lazy_total(sum), least = v64_reduce(a);
    for (size_t lane = 0; lane < LANES; lane++) {
        u128 x = as[lane], y = reduced[lane];
        REQUIRE(least[lane] == modulo(x));
        REQUIRE(modulo(added[lane]) == modulo(x + y));
        REQUIRE(modulo(taken[lane]) == modulo(x + P64 - y));
        REQUIRE(x >= P64 || taken[lane] < P64);
        REQUIRE(modulo(product[lane]) == modulo(x * y));
        REQUIRE(modulo(summed[lane]) == modulo(x * MOMENT_TERMS));
        u128 terms[3] = {modulo(x * y), modulo(modulo(x * y) * y), modulo(~as[lane] * y)};
        for (int i = 0; i < 3; i++) {
            REQUIRE(modulo(totals[i][lane]) == modulo(terms[i] * MOMENT_TERMS));
        }

        vec draw = {0};
        draw[lane] = as[lane];
        REQUIRE(x < P64 || any_suspect(watch(splat(0), draw)));
    }
}

/* The largest values, times a common weight, for as many terms as may go unreduced. */
static void check_weights(const uint64_t *as, const uint64_t *bs, uint64_t w) {
    vec a, correction, tops;
    for (size_t lane = 0; lane < LANES; lane++) {
        a[lane] = as[lane];
        correction[lane] = bs[lane] % P64;
        tops[lane] = (as[lane] + bs[lane] + w) % 3 ? BIT(63) : BIT(63) - 1;
    }
    const weight prepared = weight_of(w);
    halves value = corrected(a, correction, tops), sum = {{0}, {0}};
    weighted_sum products = {{{0}}};
    for (size_t i = 0; i < WEIGHTED_TERMS; i++) {
        weighted_add(&products, value, &prepared);
        sum = halves_add_if(sum, value, splat(BIT(63) >> i % 2));
    }
    vec product = weighted_total(&products), summed = halves_total(sum);
    for (size_t lane = 0; lane < LANES; lane++) {
        u128 x = modulo((u128)as[lane] + (tops[lane] >> 63 ? correction[lane] : 0));
        REQUIRE(modulo(product[lane]) == modulo((u128)modulo(x * w) * WEIGHTED_TERMS));
        REQUIRE(modulo(summed[lane]) == modulo(x * WEIGHTED_TERMS / 2));
    }
}

/* Every pair of edges, in every lane. */
static void check_edges(void) {
    const size_t n = COUNT(edges);
    for (size_t pair = 0; pair < n * n; pair++) {
        uint64_t a[LANES], b[LANES];
        for (size_t lane = 0; lane < LANES; lane++) {
            a[lane] = edges[(pair + lane) % n];
            b[lane] = edges[(pair + lane) / n % n];
        }
        check_pairs(a, b);
        for (size_t i = pair % 3; i < n; i += 3) check_weights(a, b, edges[i] % P64);
    }
}

#ifdef BACKEND_TARGET
TARGET_END
#endif

static const lanes_check entry
    __attribute__((used, section("lanes_checks"))) = {BACKEND_NAME, check_edges};
#endif

/* Tells Valgrind or MemorySanitizer that secrets are undefined memory. Both then report any branch
 * or address that depends on one. */
#include "driver.h"

leak planted;

#ifndef POPLAR_CHECK_CONSTANT_TIME
void conceal(const void *secret, size_t size) { (void)secret, (void)size; }
void reveal(const void *output, size_t size) { (void)output, (void)size; }
void reveal_input(const void *secret, size_t size) { (void)secret, (void)size; }
#else

#ifdef WITH_MEMORY_SANITIZER
#include <sanitizer/msan_interface.h>

void conceal(const void *secret, size_t size) { __msan_poison(secret, size); }
void reveal_input(const void *secret, size_t size) { __msan_unpoison(secret, size); }
static bool is_concealed(const uint8_t *byte) { return __msan_test_shadow(byte, 1) == 0; }
#else
#include <valgrind/memcheck.h>

void conceal(const void *secret, size_t size) { VALGRIND_MAKE_MEM_UNDEFINED(secret, size); }
void reveal_input(const void *secret, size_t size) { VALGRIND_MAKE_MEM_DEFINED(secret, size); }
static bool is_concealed(const uint8_t *byte) {
    uint8_t undefined = 0;
    return VALGRIND_GET_VBITS(byte, &undefined, 1) == 1 && undefined;
}
#endif

void reveal(const void *output, size_t size) {
    size_t at = 0;
    while (at < size && !is_concealed((const uint8_t *)output + at)) at++;
    if (at == size && size > 0) fail("an output does not depend on any marked secret");
    reveal_input(output, size);
}

/* The core calls this where it resamples. Left concealed, the value makes the core's own branch a
 * leak. */
uint64_t poplar_declassify(uint64_t value) {
    static volatile uint8_t table[256];
    if (planted == LEAK_BY_ADDRESS) table[value % 256]++;
    if (planted != LEAK_BY_BRANCH) reveal_input(&value, sizeof value);
    return value;
}
#endif

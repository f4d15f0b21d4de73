/* A program that checks the C core without Python, so that it runs under emulators, Valgrind and
 * MemorySanitizer. docs/assurance.md says what each of its checks shows. */
#ifndef DRIVER_H
#define DRIVER_H

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "poplar.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))

/* ---- The checks. Each stops the program at the first fault. ---- */

void check_vectors(const poplar_backend *backend, const uint8_t *input, size_t size);
void check_lanes(const poplar_backend *backend);
void check_against_portable(const poplar_backend *backend, unsigned rounds);
void check_stack(const poplar_backend *backend);

/* Each copy of lanes.c puts one of these in the section `lanes_checks`. */
typedef struct {
    const char *backend;
    void (*run)(void);
} lanes_check;

/* Calls every function of poplar.h. Even rounds have honest keys, and odd ones arbitrary keys. */
void exercise(const poplar_backend *backend, unsigned round);
void exercise_primitives(const poplar_backend *backend, bool honest);
void exercise_reports(const poplar_backend *backend, unsigned round, bool honest);

/* ---- support.c ---- */

/* Names the case in hand, for the message of a failure. */
void begin_case(const poplar_backend *backend, const char *name, uint64_t number);
_Noreturn void fail(const char *what);
#define REQUIRE(condition) ((condition) ? (void)0 : fail(__FILE__ ": " #condition))

/* Memory lasts until the next case. It is as badly aligned as poplar.h allows, and full of `junk`,
 * which differs between the runs that are compared, so that an unwritten output shows. */
extern uint8_t junk;
void *allocate(size_t size);
void *allocate_words(size_t size);
void *allocate_lines(size_t size);
uint8_t *copy_of(const void *data, size_t size);
void require_wiped(const uint8_t *scratch, size_t size);

/* Public choices follow from the seed alone. Secrets also depend on `variant`. */
extern uint64_t variant;
void seed_random(uint64_t seed);
size_t below(size_t limit);
uint8_t *public_bytes(size_t size);
uint8_t *secret_bytes(size_t size);
void vary(uint8_t *secret, size_t size);
/* Valid elements, many of them next to zero or to the modulus. */
void put_elements(poplar_group group, uint8_t *out, size_t n);
uint8_t *secret_elements(poplar_group group, size_t n);

static inline size_t packed_size(size_t bits) { return (bits + 7) / 8; }
static inline unsigned bit_at(const uint8_t *string, size_t i) {
    return string[i / 8] >> (7 - i % 8) & 1;
}
void clear_padding(uint8_t *strings, size_t n, size_t bits);
bool same_start(const uint8_t *a, const uint8_t *b, size_t bits);
uint64_t digest_of(uint64_t before, const void *data, size_t size);

/* ---- compare.c ---- */

/* Reveals an output, and holds it against the portable back end's if there is a comparison. */
void record(const char *name, const void *output, size_t size);

/* ---- secrets.c: these do nothing unless POPLAR_CHECK_CONSTANT_TIME is defined ---- */

void conceal(const void *secret, size_t size);
/* Fails unless secrets have reached the output, which shows that the inputs were concealed. */
void reveal(const void *output, size_t size);
void reveal_input(const void *secret, size_t size);

typedef enum { NO_LEAK, LEAK_BY_BRANCH, LEAK_BY_ADDRESS } leak;
extern leak planted;

/* ---- stack.c ---- */

#define STACK_WORDS (128 * 1024 / 8)
#define PAINT UINT64_C(0x5aa55aa55aa55aa5)
extern size_t watched_words;
extern uint64_t stack_copy[STACK_WORDS];
void call_begins(void);
void call_ends(const char *call);

#if defined(__x86_64__)
#define READ_STACK_POINTER "mov %%rsp, %0"
#else
#define READ_STACK_POINTER "mov %0, sp"
#endif

/* Calls the core. The loops are inline, as a function would overwrite what they are to look at. */
#define CALL(call)                                                                                 \
    do {                                                                                           \
        volatile uint64_t *top;                                                                    \
        call_begins();                                                                             \
        __asm__ volatile(READ_STACK_POINTER : "=r"(top));                                          \
        for (size_t w = 0; w < watched_words; w++) *(top - 1 - w) = PAINT;                         \
        call;                                                                                      \
        for (size_t w = 0; w < watched_words; w++) stack_copy[w] = *(top - 1 - w);                 \
        call_ends(#call);                                                                          \
    } while (0)

#endif

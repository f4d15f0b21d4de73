/* Shows that no call leaves a secret on the stack. The same calls are made with different secrets,
 * and must leave the same bytes below the stack pointer. */
#include "driver.h"

#define ROUNDS 6
#define MOST_CALLS 1024

size_t watched_words;
uint64_t stack_copy[STACK_WORDS];

/* The state is in memory, since registers are saved on the stack and would differ between runs. */
static struct {
    bool wiping, wiped;
    unsigned round;
    size_t calls, deepest, wiped_depth, differences;
    uint64_t digests[MOST_CALLS];
} volatile run = {.wiping = true};

/* The linker sends the core's calls here. */
void __real_poplar_wipe_stack(void);
void __wrap_poplar_wipe_stack(void) {
    run.wiped = true;
    if (run.wiping) __real_poplar_wipe_stack();
}

void call_begins(void) { run.wiped = false; }

void call_ends(const char *call) {
    if (!watched_words) return;
    size_t words = STACK_WORDS;
    while (words > 0 && stack_copy[words - 1] == PAINT) words--;
    REQUIRE(words < STACK_WORDS && run.calls < MOST_CALLS);
    if (8 * words > run.deepest) run.deepest = 8 * words;
    if (run.wiped && 8 * words < run.wiped_depth) run.wiped_depth = 8 * words;

    uint64_t digest = digest_of(0, stack_copy, 8 * words);
    if (variant == 0) run.digests[run.calls] = digest;
    if (run.digests[run.calls++] == digest) return;
    run.differences++;
    if (run.wiping) printf("\n  left by %s", call);
}

static void watch(const poplar_backend *backend, bool wiping) {
    run.wiping = wiping;
    run.deepest = run.differences = 0;
    run.wiped_depth = SIZE_MAX;
    watched_words = STACK_WORDS;
    for (run.round = 0; run.round < ROUNDS; run.round++) {
        for (variant = 0; variant < 2; variant++) {
            run.calls = 0;
            exercise(backend, run.round);
        }
    }
    watched_words = variant = 0;
}

void check_stack(const poplar_backend *backend) {
    watch(backend, false);
    if (!run.differences) fail("no secret was found on a stack that was not wiped");
    size_t in_use = run.deepest;
    watch(backend, true);
    printf(", %zu bytes in use, %zu wiped", in_use, run.wiped_depth);
    if (in_use > run.wiped_depth) fail("STACK_IN_USE is less than the deepest chain of calls");
    if (run.differences) fail("secrets were left on the stack");
}

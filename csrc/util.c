#include "util.h"

/* Larger than the deepest chain of frames in the core, with AVX-512's spills. */
#define STACK_IN_USE 65536

__attribute__((noinline)) void poplar_wipe_stack(void) {
    uint8_t stack[STACK_IN_USE];
    wipe(stack, sizeof stack);
}

/* The driver with no operating system, for Bochs: its platform, and what it needs of string.h. */
#include "../driver.h"

__asm__(".section .rodata\nvectors: .incbin \"" VECTORS "\"\nvectors_end:\n.text");
extern uint8_t vectors[], vectors_end[], zeros[], zeros_end[];

enum { CONSOLE_PORT = 0xe9, SHUTDOWN_PORT = 0x8900 };

static void send(uint16_t port, const char *text) {
    for (; *text; text++) __asm__ volatile("outb %0, %1" : : "a"(*text), "d"(port));
}

void say(const char *text) { send(CONSOLE_PORT, text); }

void stop(int status) {
    say(status ? "stopped\n" : "all checks passed\n");
    for (;;) send(SHUTDOWN_PORT, "Shutdown");
}

void *memcpy(void *to, const void *from, size_t size) {
    void *at = to;
    __asm__ volatile("rep movsb" : "+D"(at), "+S"(from), "+c"(size) : : "memory");
    return to;
}

void *memset(void *to, int byte, size_t size) {
    void *at = to;
    __asm__ volatile("rep stosb" : "+D"(at), "+c"(size) : "a"(byte) : "memory");
    return to;
}

int memcmp(const void *a, const void *b, size_t size) {
    for (const uint8_t *x = a, *y = b; size > 0; size--, x++, y++) {
        if (*x != *y) return *x - *y;
    }
    return 0;
}

/* Clang calls this for a memcmp() that is compared with zero. */
int bcmp(const void *a, const void *b, size_t size) { return memcmp(a, b, size); }

int strcmp(const char *a, const char *b) {
    while (*a && *a == *b) a++, b++;
    return *a - *b;
}

__attribute__((section(".start"))) void start(void) {
    memset(zeros, 0, (size_t)(zeros_end - zeros));
    const poplar_backend *backend = poplar_backend_at(0);
    REQUIRE(strcmp(poplar_backend_name(backend), "avx512") == 0);
    say("avx512: vectors");
    check_vectors(backend, vectors, (size_t)(vectors_end - vectors));
    say(": ok\navx512: lanes");
    check_lanes(backend);
    say(": ok\navx512: compare");
    check_against_portable(backend, ROUNDS);
    say(": ok\navx512: stack");
    check_stack(backend);
    say(": ok\n");
    stop(0);
}

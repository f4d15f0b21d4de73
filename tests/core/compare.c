/* Holds every output of a back end against the portable one's. */
#include "driver.h"

static enum { IGNORING, WRITING, COMPARING } mode;
static uint8_t transcript[8 << 20];
static size_t length;

void record(const char *name, const void *output, size_t size) {
    reveal(output, size);
    if (mode == IGNORING) return;
    REQUIRE(size <= sizeof transcript - length);
    if (mode == WRITING) memcpy(transcript + length, output, size);
    if (memcmp(transcript + length, output, size)) {
        printf(", %s", name);
        fail("differs from the portable back end");
    }
    length += size;
}

void exercise(const poplar_backend *backend, unsigned round) {
    begin_case(backend, "round", round);
    seed_random(round);
    exercise_reports(backend, round, round % 2 == 0);
    exercise_primitives(backend, round % 2 == 0);
}

/* Prints a digest of all outputs, which must be the same with any compiler and on any CPU. */
void check_against_portable(const poplar_backend *backend, unsigned rounds) {
    size_t last = 0;
    uint64_t digest = 0;
    while (poplar_backend_at(last + 1)) last++;
    const poplar_backend *portable = poplar_backend_at(last);
    REQUIRE(strcmp(poplar_backend_name(portable), "portable") == 0);
    for (unsigned round = 0; round < rounds; round++) {
        mode = WRITING, length = 0, junk = 0x3c;
        exercise(portable, round);
        digest = digest_of(digest, transcript, length);
        mode = COMPARING, length = 0, junk = 0xa5;
        exercise(backend, round);
    }
    mode = IGNORING;
    printf(", %u rounds, digest %016" PRIx64, rounds, digest);
}

void check_lanes(const poplar_backend *backend) {
    extern const lanes_check __start_lanes_checks[], __stop_lanes_checks[];
    begin_case(backend, "lanes", 0);
    for (const lanes_check *check = __start_lanes_checks; check < __stop_lanes_checks; check++) {
        if (strcmp(check->backend, poplar_backend_name(backend))) continue;
        check->run();
        return;
    }
    fail("lanes.c was not compiled for this back end");
}

/* The driver's command line. Its words are carried out in order:
 *
 *   offers=A,B   the CPU must be offered exactly these back ends
 *   on=A,B       run the checks that follow on these back ends, and name any that are not offered
 *   plant=branch, plant=address   leak a secret
 *
 *   vectors=FILE, lanes, compare=ROUNDS, stack   the checks of driver.h
 *   exercise=ROUNDS                              only make the calls, for a tool that watches them
 */
#include "driver.h"

static const poplar_backend *chosen[8];
static size_t chosen_count;

static char *value_of(char *word, const char *key) {
    return strncmp(word, key, strlen(key)) ? NULL : word + strlen(key);
}

static void require_offers(const char *expected) {
    char names[200] = "";
    for (size_t i = 0; poplar_backend_at(i); i++) {
        strcat(strcat(names, i ? "," : ""), poplar_backend_name(poplar_backend_at(i)));
    }
    if (strcmp(names, expected) == 0) return;
    printf("offered %s", names);
    fail("not the expected back ends");
}

static void choose(char *names) {
    chosen_count = 0;
    for (const char *name = strtok(names, ","); name; name = strtok(NULL, ",")) {
        size_t i = 0;
        while (poplar_backend_at(i) && strcmp(poplar_backend_name(poplar_backend_at(i)), name)) i++;
        if (poplar_backend_at(i)) {
            REQUIRE(chosen_count < COUNT(chosen));
            chosen[chosen_count++] = poplar_backend_at(i);
        } else {
            printf("%s: UNCHECKED, as this CPU cannot run it\n", name);
        }
    }
}

static void run_vectors(const poplar_backend *backend, const char *path) {
    static uint8_t input[4 << 20];
    FILE *file = fopen(path, "rb");
    REQUIRE(file);
    size_t size = fread(input, 1, sizeof input, file);
    REQUIRE(feof(file));
    fclose(file);
    check_vectors(backend, input, size);
}

static void run_check(const poplar_backend *backend, char *word) {
    const char *value;
    printf("%s: %.*s", poplar_backend_name(backend), (int)strcspn(word, "="), word);
    if ((value = value_of(word, "vectors="))) {
        run_vectors(backend, value);
    } else if ((value = value_of(word, "compare="))) {
        check_against_portable(backend, (unsigned)atoi(value));
    } else if ((value = value_of(word, "exercise="))) {
        for (int round = 0; round < atoi(value); round++) exercise(backend, (unsigned)round);
    } else if (strcmp(word, "lanes") == 0) {
        check_lanes(backend);
    } else if (strcmp(word, "stack") == 0) {
        check_stack(backend);
    } else {
        fail("no such check");
    }
    puts(": ok");
    fflush(stdout);
}

int main(int argc, char **argv) {
    while ((chosen[chosen_count] = poplar_backend_at(chosen_count))) chosen_count++;
    for (int i = 1; i < argc; i++) {
        char *word = argv[i], *value;
        if ((value = value_of(word, "offers="))) {
            require_offers(value);
        } else if ((value = value_of(word, "on="))) {
            choose(value);
        } else if ((value = value_of(word, "plant="))) {
            planted = strcmp(value, "branch") == 0 ? LEAK_BY_BRANCH : LEAK_BY_ADDRESS;
        } else {
            for (size_t k = 0; k < chosen_count; k++) run_check(chosen[k], word);
        }
    }
    return 0;
}

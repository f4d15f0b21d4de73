/* The driver's command line. Its words are carried out in order:
 *
 *   offers=A,B   the CPU must be offered exactly these back ends
 *   on=A,B       run the checks that follow on these back ends only, which must be offered
 *   on=native    ... or on all that are not emulated
 *   variant=N    use other secrets
 *   plant=branch, plant=address   leak a secret
 *
 *   vectors=FILE, lanes, compare=ROUNDS, stack   the checks of driver.h
 *   exercise=ROUNDS                              only make the calls, for a tool that watches them
 */
#include <stdio.h>
#include <stdlib.h>

#include "driver.h"

void say(const char *text) { fputs(text, stdout); }
void stop(int status) { exit(status); }

static const poplar_backend *chosen[8];
static size_t chosen_count;

static const char *value_of(const char *word, const char *key) {
    return strncmp(word, key, strlen(key)) ? NULL : word + strlen(key);
}

static void require_offers(const char *expected) {
    char names[200] = "";
    for (size_t i = 0; poplar_backend_at(i); i++) {
        strcat(strcat(names, i ? "," : ""), poplar_backend_name(poplar_backend_at(i)));
    }
    if (strcmp(names, expected) == 0) return;
    printf("offered %s: ", names);
    fail("not the expected back ends");
}

/* NULL chooses all. */
static void choose(const char *names) {
    bool native = names && strcmp(names, "native") == 0;
    char list[200], name[200];
    snprintf(list, sizeof list, ",%s,", names ? names : "");
    chosen_count = 0;
    for (size_t i = 0; poplar_backend_at(i); i++) {
        snprintf(name, sizeof name, ",%s,", poplar_backend_name(poplar_backend_at(i)));
        if (!names || (native ? !strstr(name, "emulated") : strstr(list, name) != NULL)) {
            chosen[chosen_count++] = poplar_backend_at(i);
        }
    }
    if (!names || native) return;
    size_t wanted = 1;
    for (; *names; names++) wanted += *names == ',';
    if (chosen_count != wanted) fail("this CPU does not run a back end that was asked for");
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

static void run_check(const poplar_backend *backend, const char *word) {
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
    choose(NULL);
    for (int i = 1; i < argc; i++) {
        const char *word = argv[i], *value;
        if ((value = value_of(word, "offers="))) {
            require_offers(value);
        } else if ((value = value_of(word, "on="))) {
            choose(value);
        } else if ((value = value_of(word, "variant="))) {
            variant = (uint64_t)atoi(value);
        } else if ((value = value_of(word, "plant="))) {
            planted = strcmp(value, "branch") == 0 ? LEAK_BY_BRANCH : LEAK_BY_ADDRESS;
        } else {
            for (size_t k = 0; k < chosen_count; k++) run_check(chosen[k], word);
        }
    }
    return 0;
}

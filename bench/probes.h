/* A back end's bare AES and Keccak, which the core does not export. */
#include "../csrc/backend.h"

typedef struct {
    const poplar_backend *backend;
    /* Each does its work `repeats` times, and returns how many blocks or permutations that was. */
    size_t (*aes)(size_t repeats);
    size_t (*keccak)(size_t repeats);
} probes;

void register_probes(probes p);

/* The unchanged AVX-512 back end on the intrinsics of this folder, offered as "avx512-emulated".
 * The linker sends calls of poplar_backend_at() here. */
#include "backend.h"

#define poplar_avx512 emulated_avx512
#include "backend/avx512.c"

static poplar_backend renamed;

__attribute__((constructor)) static void rename_backend(void) {
    renamed = emulated_avx512;
    renamed.name = BACKEND_NAME "-emulated";
}

const poplar_backend *__real_poplar_backend_at(size_t position);

/* It comes just before the portable back end, which stays last. */
const poplar_backend *__wrap_poplar_backend_at(size_t position) {
    if (!__builtin_cpu_supports("aes") || __real_poplar_backend_at(position + 1)) {
        return __real_poplar_backend_at(position);
    }
    return __real_poplar_backend_at(position) ? &renamed : __real_poplar_backend_at(position - 1);
}

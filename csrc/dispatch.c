/* Finds the back ends that the CPU and the operating system can run. */
#include "backend.h"

#if defined(__x86_64__)
#include <cpuid.h>

#define HAS(word, bits) (((word) & (bits)) == (bits))

static size_t accelerated(const poplar_backend **out) {
    /* XCR0 tells which registers the operating system saves. */
    const unsigned saves_ymm = 0x06, saves_zmm = 0xe6;
    unsigned a, b, c, d, xcr0;
    size_t n = 0;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !HAS(c, bit_AES | bit_AVX | bit_OSXSAVE)) return 0;
    __asm__ volatile("xgetbv" : "=a"(xcr0), "=d"(d) : "c"(0));
    if (!HAS(xcr0, saves_ymm) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
    if (!HAS(b, bit_AVX2 | bit_BMI | bit_BMI2)) return 0;
    if (HAS(c, bit_VAES)) {
        const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512IFMA;
        if (HAS(xcr0, saves_zmm) && HAS(b, avx512)) out[n++] = &poplar_avx512;
        out[n++] = &poplar_vaes;
    }
    out[n++] = &poplar_aesni;
    return n;
}

#elif defined(__aarch64__) && (defined(__linux__) || defined(__APPLE__))
#if defined(__linux__)
#include <sys/auxv.h>

/* HWCAP_AES and HWCAP_SHA3 of the kernel's arch/arm64/include/uapi/asm/hwcap.h. */
static int has_aes(void) { return getauxval(AT_HWCAP) >> 3 & 1; }
static int has_sha3(void) { return getauxval(AT_HWCAP) >> 17 & 1; }
#else
#include <sys/sysctl.h>

/* Every 64-bit Apple CPU has AES. */
static int has_aes(void) { return 1; }
static int has_sha3(void) {
    int present = 0;
    size_t size = sizeof present;
    return sysctlbyname("hw.optional.armv8_2_sha3", &present, &size, NULL, 0) == 0 && present;
}
#endif

static size_t accelerated(const poplar_backend **out) {
    size_t n = 0;
    if (!has_aes()) return 0;
    if (has_sha3()) out[n++] = &poplar_armv8_sha3;
    out[n++] = &poplar_armv8;
    return n;
}

#else
static size_t accelerated(const poplar_backend **out) {
    (void)out;
    return 0;
}
#endif

const poplar_backend *poplar_backend_at(size_t position) {
    const poplar_backend *found[4];
    size_t n = accelerated(found);
    found[n++] = &poplar_portable;
    return position < n ? found[position] : NULL;
}

const char *poplar_backend_name(const poplar_backend *backend) { return backend->name; }

/* The module has no C library. These two are all that sharding takes from one, and each is an
 * instruction of WebAssembly. */
#define memcpy __builtin_memcpy
#define memset __builtin_memset

/* The same with sixteen chains in a tile, for processors with AVX-512. */
#if defined(__x86_64__) && !defined(__clang__)
#pragma GCC target("avx512f,avx512dq,avx512vl,avx512bw")

#define NAMED(name) name##32_wide
#define VECTOR 64
#include "float32.h"
#endif

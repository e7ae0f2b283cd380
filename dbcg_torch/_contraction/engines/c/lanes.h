/* Arithmetic and random numbers on vectors of VECTOR bytes, with one chain in each lane.
 * The including file defines `real`, the integers `whole` and `word` of its size, and constants.
 */
#include <stdint.h>

#define LANES (int)(VECTOR / sizeof(real))
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#define INLINE static inline __attribute__((always_inline))
#define R(x) ((real)(x))
#define LEAST_UNIFORM (R(0.5) / ((word)1 << MANTISSA))
#define EAGER_DAMPING R(0.125) /* as in `job.py` */
#define IMPOSSIBLE R(-1e29)    /* as in `_arrays.py` */
#define SIGN ((word)1 << (8 * sizeof(word) - 1))

typedef real reals __attribute__((vector_size(VECTOR)));
typedef whole ints __attribute__((vector_size(VECTOR)));
typedef word bits __attribute__((vector_size(VECTOR)));

INLINE reals all(real x) { return x - (reals){0}; }

INLINE reals choose(ints mask, reals yes, reals no) {
    return (reals)((mask & (ints)yes) | (~mask & (ints)no));
}

INLINE reals larger(reals a, reals b) { return choose(a > b, a, b); }

INLINE reals magnitude(reals x) { return (reals)((bits)x & ~SIGN); }

/* e^x for x <= 0; exactly 0 below LEAST_EXPONENT. */
INLINE reals exp_negative(reals x) {
    const real rounder = R(1.5) * ((word)1 << MANTISSA); /* adding it leaves a whole number */
    reals shifted = x * R(1.4426950408889634) + rounder;
    reals r = x - (shifted - rounder) * R(0.6931471805599453), series = all(0);
    real factorial = 1;
    for (int n = 2; n <= EXP_TERMS; n++) factorial *= n;
#pragma GCC unroll 16
    for (int n = EXP_TERMS; n >= 0; factorial /= n ? n : 1, n--)
        series = n == EXP_TERMS ? all(1 / factorial) : series * r + 1 / factorial;
    return (reals)(((bits)series + ((bits)shifted << MANTISSA)) & (bits)(x > R(LEAST_EXPONENT)));
}

/* log((1 + z) / (1 - z)) for |z| <= 1/3. */
INLINE reals log_ratio(reals z) {
    reals w = z * z, series = all(R(2) / (2 * LOG_TERMS + 1));
#pragma GCC unroll 16
    for (int n = LOG_TERMS - 1; n >= 0; n--) series = series * w + R(2) / (2 * n + 1);
    return z * series;
}

/* Of a positive, normal number. */
INLINE reals logarithm(reals x) {
    ints exponent = (ints)((bits)x >> MANTISSA) - (ints)((bits)all(1) >> MANTISSA);
    reals mantissa = (reals)((bits)x - ((bits)exponent << MANTISSA));
    return __builtin_convertvector(exponent, reals) * R(0.6931471805599453)
         + log_ratio((mantissa - 1) / (mantissa + 1));
}

INLINE reals gather(const real *table, ints at) {
    reals found;
#pragma GCC unroll 8
    EACH_LANE found[lane] = table[at[lane]];
    return found;
}

/* A short table is one vector, which a shuffle reads. So LANES entries must follow its start. */
INLINE reals look_up(const real *table, int length, ints at) {
#if !defined(__clang__)
    if (length <= LANES) {
        reals entries;
        memcpy(&entries, table, sizeof(entries));
        return __builtin_shuffle(entries, at);
    }
#endif
#if VECTOR == 64
    return (reals)_mm512_i32gather_ps((__m512i)at, table, sizeof(real));
#else
    return gather(table, at);
#endif
}

INLINE real lane_sum(reals x) {
    real sum = 0;
    for (int lane = 0; lane < LANES / 2; lane++) sum += x[lane] + x[lane + LANES / 2];
    return sum;
}

/* Of LANES vectors, in place. */
INLINE void transpose(reals *rows) {
    reals before[LANES];
#if defined(__clang__)
    memcpy(before, rows, sizeof(before));
    for (int row = 0; row < LANES; row++) EACH_LANE rows[row][lane] = before[lane][row];
#else
    ints low;
    EACH_LANE low[lane] = lane / 2 + lane % 2 * LANES;
    for (int width = 1; width < LANES; width *= 2) { /* so many perfect shuffles */
        memcpy(before, rows, sizeof(before));
        for (int row = 0; row < LANES; row++)
            rows[row] = __builtin_shuffle(before[row / 2], before[(row + LANES) / 2],
                                          low + row % 2 * (LANES / 2));
    }
#endif
}

/* xoshiro+ (Blackman and Vigna), of 128 or 256 bits, with one stream a chain. */
typedef struct { bits a, b, c, d; } Random;

INLINE uint64_t mix(uint64_t x) { /* the SplitMix64 finaliser */
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9u;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBu;
    return x ^ (x >> 31);
}

INLINE void seed_streams(Random *random, uint64_t seed, int64_t first_chain) {
    EACH_LANE {
        uint64_t x = mix(seed + 0x9E3779B97F4A7C15u * (first_chain + lane + 1));
        random->a[lane] = x, random->b[lane] = x = mix(~x);
        random->c[lane] = x = mix(~x), random->d[lane] = mix(~x);
    }
}

/* The middle of one of 2^MANTISSA equal parts, so never 0, which would draw any first state. */
INLINE reals uniform(Random *r) {
    const int width = 8 * sizeof(word), shift = width == 32 ? 9 : 17, turn = width == 32 ? 11 : 45;
    bits result = r->a + r->d, carried = r->b << shift;
    r->c ^= r->a, r->d ^= r->b, r->b ^= r->c, r->a ^= r->d, r->c ^= carried;
    r->d = (r->d << turn) | (r->d >> (width - turn));
    return (reals)((result >> (width - MANTISSA)) | (bits)all(1)) - (1 - LEAST_UNIFORM);
}

/* Denormal beliefs are slow and never matter. */
#ifdef __SSE__
INLINE unsigned flush_denormals(void) {
    const unsigned control = _mm_getcsr();
    _mm_setcsr(control | 0x8040);
    return control;
}

INLINE void restore_denormals(unsigned control) { _mm_setcsr(control); }
#else
INLINE unsigned flush_denormals(void) { return 0; }

INLINE void restore_denormals(unsigned control) {}
#endif

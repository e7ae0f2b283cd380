/* The compiled CPU engine in double precision, with four chains or models in a tile. */
#include <stdint.h>

typedef double real;
typedef int64_t whole;
typedef uint64_t word;
#define NAMED(name) name##64
#define VECTOR 32
#define MANTISSA 52
#define LEAST_EXPONENT -700
#define EXP_TERMS 12
#define LOG_TERMS 15
#include "sweep.h"
#include "swaps.h"

/* Single precision. */
#include <stdint.h>

typedef float real;
typedef int32_t whole;
typedef uint32_t word;
#define MANTISSA 23
#define LEAST_EXPONENT -80
#define EXP_TERMS 6
#define LOG_TERMS 5
#include "sweep.h"
#include "swaps.h"
#include "sites.h"
#include "swendsen_wang.h"

/* The compiled CPU engine in single precision, with eight chains in a tile. */
#include <Python.h>
#include <stdint.h>

typedef float real;
typedef int32_t whole;
typedef uint32_t word;
#define NAMED(name) name##32
#define MANTISSA 23
#define LEAST_EXPONENT -80
#define EXP_TERMS 6
#define LOG_TERMS 5
#include "sweep.h"

/* The module is empty: it exists so that packaging builds these files, and ctypes calls them. */
PyMODINIT_FUNC PyInit__kernel(void) {
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, NULL};
    return PyModule_Create(&module);
}

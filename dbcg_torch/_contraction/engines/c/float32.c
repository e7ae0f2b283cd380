/* The compiled CPU engine in single precision, with eight chains in a tile. */
#include <Python.h>

#define NAMED(name) name##32
#define VECTOR 32
#include "float32.h"

/* The module is empty: it exists so that packaging builds these files, and ctypes calls them. */
PyMODINIT_FUNC PyInit__kernel(void) {
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, NULL};
    return PyModule_Create(&module);
}

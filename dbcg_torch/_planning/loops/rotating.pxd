cimport cython
from . cimport buffers as new
from .buffers cimport Int

@cython.final
cdef class RotatingTree:
    cdef readonly Int[::1] left, right
    cdef Int[::1] _scopes, _lengths, _needed, _seen
    cdef double[::1] _sizes, _cells, _terms
    cdef Int _leaves, _room, _stamp, _random
    cdef double _moved, _product
    cdef void _read(self, Int[::1] bounds, Int[::1] members) noexcept
    cpdef double cost(self)
    cpdef sweep(self, Int count, double[::1] allowed)
    cdef void _rotate(self, Int pair, Int inner, double allowed) noexcept
    cdef inline void _mark(self, Int node) noexcept
    cdef double _union(self, Int a, Int b) noexcept

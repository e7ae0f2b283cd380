cimport cython
from . cimport buffers as new
from .buffers cimport Int

@cython.final
cdef class Heap:
    cdef Int size
    cdef double[::1] _keys
    cdef Int[::1] _vertices, _places
    cdef Int pop(self) noexcept
    cdef void put(self, Int vertex, double key) noexcept
    cdef void discard(self, Int vertex) noexcept
    cdef void _settle(self, Int place, Int vertex, double key) noexcept
    cdef inline void _store(self, Int place, Int vertex, double key) noexcept

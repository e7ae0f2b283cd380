cimport cython
from . cimport buffers as new
from .buffers cimport Int
from .filling cimport FillGraph
from .heap cimport Heap

@cython.final
cdef class Greedy:
    cdef FillGraph _graph
    cdef Heap _heap
    cdef readonly Int[::1] order
    cdef readonly Int count, added
    cdef Int[::1] _bounds, _neighbours, _height, _block, _block_size, _counted_for
    cdef double[::1] _scale, _bias, _priority
    cdef Int _width, _any_size, _largest_block
    cdef double _log_cells, _tie
    cpdef aim(
        self, Int width, double log_cells, Int any_size, double[::1] scale, double tie,
        double[::1] bias
    )
    cpdef bint run(self, Int most, Int most_fill, Int most_added)
    cdef void _eliminate(self, Int v)
    cdef inline bint _allows(self, Int v) noexcept
    cdef void _rate(self, Int v) noexcept
    cdef bint _joins_block(self, Int v) noexcept
    cdef Int _root(self, Int v) noexcept

cpdef colours(Int[::1] bounds, Int[::1] neighbours, Int[::1] blocks, Int[::1] order, Int count)

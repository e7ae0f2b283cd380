cimport cython
from . cimport buffers as new
from .buffers cimport Int

@cython.final
cdef class Dominance:
    cdef Int[::1] _sizes, _first_state, _bounds, _members, _holder_bounds, _holders, _starts
    cdef Int[::1] _strides, _rows, _row_bounds, _variable_strides
    cdef double[::1] _values, _promise
    cdef unsigned char[::1] _alive
    cdef Int _rivals
    cdef double _margin
    @cython.locals(live=Int)
    cpdef prune(self, Int first, Int last)
    @cython.locals(count=Int)
    cdef Int _list_rows(self, Int v)
    cdef Int _extend(self, Int first, Int count, Int v, Int stride)
    @cython.locals(untried=bint)
    cdef Int _most_promising(self, Int v) noexcept
    @cython.locals(margin=double, least=double)
    cdef bint _beats(self, Int tables, Int rival, Int state) noexcept

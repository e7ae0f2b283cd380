cimport cython
from . cimport buffers as new
from .buffers cimport Int

@cython.final
cdef class FillGraph:
    cdef double[::1] _log_sizes, log_cells
    cdef Int[::1] _pool, _first, _length, _room, degree, gone, _fill, touched, _touched_at
    cdef Int _used, touched_count, _changes
    cdef void _read(self, Int[::1] bounds) noexcept
    cdef inline Int neighbour(self, Int v, Int number) noexcept
    cpdef Int fill(self, Int v) noexcept
    cpdef void eliminate(self, Int v)
    cpdef void remove(self, Int v) noexcept
    cdef void _begin(self, Int v) noexcept
    cdef void _leave(self, Int v, Int a, Int common) noexcept
    cdef void _join(self, Int a, Int b)
    cdef Int _common(self, Int a, Int b, Int joining) noexcept
    cdef void _insert(self, Int a, Int b, Int common)
    cdef void _move(self, Int a)
    cdef inline bint _joined(self, Int a, Int b) noexcept
    cdef void _tidy(self, Int v) noexcept
    cdef inline void _touch(self, Int v) noexcept

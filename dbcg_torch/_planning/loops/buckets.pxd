cimport cython
from . cimport buffers as new
from .buffers cimport Int

@cython.final
cdef class Buckets:
    cdef readonly Int[::1] order, table_bounds, tables, separator_bounds, separators
    cdef readonly Int[::1] parent, level, operands, matrix
    cdef readonly double[::1] separator_cells
    cdef Int[::1] cardinalities, bounds, members, place, _seen_at, first_child, sibling
    cdef bint conditioned
    cdef void _follow(self, Int[::1] holder_bounds, Int[::1] holders, unsigned char[::1] skipped)
    cdef bint _is_first(self, Int step, Int table) noexcept
    cdef bint _take_table(self, Int step, Int table)
    cdef bint _take_message(self, Int step, Int child)
    cdef void _add(self, Int step, Int v)
    cdef void _send(self, Int step) noexcept
    cdef inline bint is_free(self, Int v) noexcept
    cdef inline bint sooner(self, Int a, Int b) noexcept
    cpdef postorder(self)

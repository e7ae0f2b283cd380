cimport cython
from . cimport buffers as new
from .buffers cimport Int

@cython.final
cdef class CellWalker:
    cdef Int[::1] _sizes, _first_state, _bounds, _members, _starts, _cells, _strides, _state
    cdef unsigned char[::1] _alive
    cpdef prune(
        self, unsigned char[::1] support, unsigned char[::1] hard, Int[::1] holder_bounds,
        Int[::1] holders
    )
    cpdef drop_idle(self, double[:, ::1] values, Int[::1] first_alive, unsigned char[::1] kept)
    cpdef peel(self, double[:, ::1] weights, Int[::1] holder_bounds, Int[::1] holders, double tolerance)
    cdef bint _is_unobserved(self, double[:, ::1] weights, Int v) noexcept
    @cython.locals(total=double)
    cdef bint _sums_to_one(self, double[:, ::1] weights, Int table, Int v, double tolerance) noexcept
    cdef bint _varies(self, double[:, ::1] values, Int table, Int axis, Int reference) noexcept
    cdef inline bint _is_alive(self, Int table) noexcept
    cdef inline void _advance(self, Int table) noexcept

cpdef find_hosts(
    Int[::1] bounds, Int[::1] members, Int[::1] holder_bounds, Int[::1] holders, Int[::1] guests,
    Int[::1] host
)
cpdef walk_cells(
    Int[::1] bases, Int[::1] bounds, Int[::1] members, Int[::1] strides, Int[::1] domain_bounds,
    Int[::1] domains, Int[::1] state_bounds, Int[::1] states, Int[::1] cells
)

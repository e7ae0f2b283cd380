cimport cython
from .buckets cimport Buckets
from . cimport buffers as new
from .buffers cimport Int

@cython.final
cdef class StageWriter:
    cdef Buckets _buckets
    cdef unsigned char[::1] _watched
    cdef Int[::1] _fields, _matrices, _starts, _table_strides, _sizes
    cdef Int[::1] _stride_of, _frame, _message, _per_chain
    cdef int[:, ::1] _steps, _leaves, _strides
    cdef int[::1] _index, _leaf_cells
    cdef Int _rows, _cells, _leaf, _entry, _leaf_cell, _stride, _step, _operand, _operands
    @cython.locals(index=Int, leaf_cells=Int, cells=Int, rows=Int)
    cdef tuple _upper_bounds(self)
    cdef void _write_step(self, Int step) noexcept
    cdef void _write_leaves(self, Int step, Int watched) noexcept
    cdef void _write_leaf(self, Int table) noexcept
    cdef void _write_field(self, Int v) noexcept
    cdef void _add_leaf(self, Int count, Int rows, Int first_stride, Int slices, Int watched) noexcept
    cdef void _add_operand(self, Int row, Int count) noexcept
    cdef inline Int _extend(self, int[::1] walk, Int first, Int gap, Int cells, Int v) noexcept
    cdef Int _frame_of(self, Int step) noexcept
    cdef Int _set_strides(self, Int count) noexcept
    cdef void _clear_strides(self, Int count) noexcept
    cdef inline void _add_stride(self, Int v, Int stride) noexcept
    cdef Int _allocate(self, Int rows, Int count) noexcept

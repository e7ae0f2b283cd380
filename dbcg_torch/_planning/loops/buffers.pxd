ctypedef long long Int

cdef Int[::1] ints(Int count, Int value)
cdef double[::1] reals(Int count, double value)
cdef Int[::1] grown(Int[::1] old, Int count)

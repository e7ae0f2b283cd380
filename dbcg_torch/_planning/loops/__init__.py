"""The planner's inner loops, over flat arrays.

They are plain Python. Where there is a C compiler, installing compiles them with Cython and the
types in the `.pxd` files, which makes them about a hundred times faster.
"""

"""Builds the optional CPU kernel. Without a C compiler the package installs and runs on torch."""

import platform
import sys

from setuptools import Extension, setup

openmp = ["-fopenmp"] if sys.platform == "linux" else []
vectors = ["-mavx2", "-mfma"] if platform.machine() == "x86_64" else []

setup(
    ext_modules=[
        Extension(
            "dbcg_torch._contraction._kernel",
            ["dbcg_torch/_contraction/kernel.c"],
            extra_compile_args=["-O3", "-ffp-contract=fast", *vectors, *openmp],
            extra_link_args=openmp,
            optional=True,
        )
    ],
)

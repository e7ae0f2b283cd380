"""Builds the optional compiled parts. Without a C compiler the package installs and runs slower."""

import os
import platform
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

openmp = ["-fopenmp"] if sys.platform == "linux" else []
vectors = ["-mavx2", "-mfma"] if platform.machine() == "x86_64" else []

kernel = Extension(
    "dbcg_torch._contraction.engines._kernel",
    sorted(map(str, Path("dbcg_torch/_contraction/engines/c").glob("*.c"))),
    depends=sorted(map(str, Path("dbcg_torch/_contraction/engines/c").glob("*.h"))),
    extra_compile_args=[
        "-O3",
        "-g0",
        "-ffp-contract=fast",
        "-fno-strict-aliasing",
        *vectors,
        *openmp,
    ],
    extra_link_args=openmp,
)
# Array views are most of what Cython generates, so one module holds them for all the loops.
views = "dbcg_torch._planning.loops._views"
sources = {views: ["build/_views.c"]} | {
    ".".join(types.with_suffix("").parts): [str(types.with_suffix(".py"))]
    for types in sorted(Path("dbcg_torch/_planning/loops").glob("*.pxd"))
}
Path("build").mkdir(exist_ok=True)
loops = cythonize(
    [Extension(name, files, extra_compile_args=["-O2", "-g0"]) for name, files in sources.items()],
    shared_utility_qualified_name=views,
    build_dir="build",
    quiet=True,
    compiler_directives={
        "annotation_typing": False,
        "infer_types": True,
        "cdivision": True,
        "freethreading_compatible": True,
        **dict.fromkeys(("boundscheck", "wraparound", "initializedcheck"), False),
    },
)
for extension in (kernel, *loops):
    extension.optional = True

setup(ext_modules=[kernel, *loops], options={"build_ext": {"parallel": os.cpu_count()}})

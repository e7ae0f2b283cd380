"""Compiles the Triton kernels for three GPUs, which needs none, and prints registers and spills."""

import itertools
import re
import subprocess
import tempfile

import triton
from common import print_header, print_row
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from dbcg_torch._contraction.engines import (
    triton_engine,
    triton_kernels,
    triton_site_kernels,
    triton_swap_kernel,
)

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def compiled(kernel, target, real):
    pointers = dict.fromkeys(("values", "fields", "space", "origin", "temperings"), real)
    pointers |= {"sums": "fp64", "totals": "fp64", "seeds": "i64", "labels": "i64", "bonds": "i8"}
    signature = {
        p.name: "constexpr"
        if p.is_constexpr
        else p.annotation_type or f"*{pointers.get(p.name, 'i32')}"
        for p in kernel.params
    }
    source = ASTSource(kernel, signature, {"TILE": triton_engine.TILE})
    return triton.compile(source, target, triton_engine.OPTIONS[target.backend]).asm


def registers_and_spills(code):
    if "amdgcn" in code:
        fields = ("vgpr_count", "vgpr_spill_count")
        return [re.search(rf"\.{name}:\s*(\d+)", code["amdgcn"])[1] for name in fields]
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        )
    return re.search(r"REG:(\d+) STACK:(\d+)", usage.decode()).groups()


if __name__ == "__main__":
    print_header("GPU", "Kernel", "Tables", "Registers", "Spills")
    kernels = [
        *itertools.product(
            (triton_kernels.update, triton_kernels.score, triton_swap_kernel.swap), ("fp32", "fp64")
        ),
        *itertools.product((triton_site_kernels.update_sites, triton_site_kernels.label), ["fp32"]),
    ]
    for name, (kernel, real) in itertools.product(TARGETS, kernels):
        code = compiled(kernel, TARGETS[name], real)
        print_row(name, f"`{kernel.__name__}`", real, *registers_and_spills(code))

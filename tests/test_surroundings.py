"""What the package may assume about the machine, the process and other packages."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch

from dbcg_torch._contraction import compiled


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("capability", ["NO AVX", "DEFAULT", "AVX"])
def test_the_kernel_is_not_loaded_without_avx2(monkeypatch, capability):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    assert compiled.library.__wrapped__() is None

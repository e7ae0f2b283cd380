"""Installations without a compiler or a kernel, and the source archive."""

import shutil
import subprocess
import sys
import tarfile
import textwrap
from pathlib import Path

import pytest
import torch
from places import ROOT, TESTS
from processes import Python

from dbcg_torch._contraction.engines import c_engine


@pytest.mark.parametrize("capability", ["NO AVX", "DEFAULT", "AVX"])
def test_the_kernel_is_not_loaded_without_avx2(monkeypatch, capability):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    assert c_engine.kernel.__wrapped__() == (None, "this processor lacks AVX2")


def test_it_works_when_installed_without_a_compiler(tmp_path, seed):
    package = Path(c_engine.__file__).parents[2]
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("*.so"))
    code = f"""
        import sys, warnings

        warnings.simplefilter("always")
        sys.path[:0] = {str(tmp_path)!r}, {str(TESTS)!r}
        import dbcg_torch as dbcg
        from dbcg_torch._contraction.engines.c_engine import library
        from dbcg_torch._planning.costs import LOOP_SLOWDOWN
        from oracle import assert_marginals, complete_model, enumerate_model

        assert library() is None and LOOP_SLOWDOWN > 1
        model = complete_model(0, variables=6)
        truth = enumerate_model(model)
        assert abs(dbcg.log_partition(model) - truth.log_z) < 1e-9
        options = dict(alpha=1, beta=2, sweeps=40, chains=256, seed={seed})
        for method in ("dbcg", "annealed"):
            assert_marginals(dbcg.marginals(model, method=method, **options), truth, draws=256)
    """
    process = Python("-c", textwrap.dedent(code))
    messages = process.streams()[1]
    assert process.status == 0 and messages.count("it was not built") == 1, messages


def test_the_source_archive_holds_all_that_the_tests_read(tmp_path):
    ignored = shutil.ignore_patterns(".git", ".venv", ".*cache", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, copy := tmp_path / "copy", ignore=ignored)
    build = "from setuptools import build_meta; print(build_meta.build_sdist('..'))"
    name = subprocess.check_output([sys.executable, "-c", build], cwd=copy, text=True).split()[-1]
    with tarfile.open(tmp_path / name) as archive:
        held = {Path(*Path(member).parts[1:]) for member in archive.getnames()}
    needed = [*copy.glob("tests/**/*.*"), *copy.glob("docs/*"), *copy.glob("dbcg_torch/**/*.[ch]")]
    assert needed and {path.relative_to(copy) for path in needed} <= held

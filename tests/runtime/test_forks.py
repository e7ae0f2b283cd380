"""Children made by `fork`."""

import os
import subprocess
import sys
import textwrap

import pytest
from places import TESTS

OLD_OPENMP = (
    "sample(); import dbcg_torch._runtime.forks as own; own._pausing_calls = lambda: [None]"
)


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        cwd=TESTS,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize("parent", ["sample()", "torch.rand(2000, 2000).exp()", OLD_OPENMP])
def test_a_forked_child_does_not_hang(parent):
    code = f"""
        import multiprocessing, torch

        def sample():
            import dbcg_torch as dbcg
            from oracle import complete_model

            torch.rand(2000, 2000).exp()
            return dbcg.marginals(complete_model(0), method="gibbs", sweeps=20).sweeps

        torch.set_num_threads(2)
        {parent}
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(sample).get(60), sample())
    """
    assert python(code, OMP_NUM_THREADS="2") == "20 20"

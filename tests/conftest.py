import gc
import os
import signal
import sys
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

from dbcg_torch._cli import main
from dbcg_torch._contraction.engines import c_engine
from dbcg_torch._contraction.engines.engine import ENGINES, Engine
from dbcg_torch._runtime.cache import CACHE
from dbcg_torch._solving.methods.exact import choosing

DEVICE = os.environ.get("DBCG_TEST_DEVICE", "cpu")
if DEVICE == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"
matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or each full collection would walk through all that torch and the peers have imported."""
    gc.freeze()


@pytest.fixture(autouse=True)
def fresh_cache():
    """Tests change the planner's constants, so plans must not outlive them."""
    CACHE._entries.clear()


@pytest.fixture
def seed():
    """Statistical tests must pass for any value of DBCG_TEST_SEED."""
    return int(os.environ.get("DBCG_TEST_SEED", 0))


@pytest.fixture
def ctrl_c():
    """Presses it. A shell starts background jobs with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda *_: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def device():
    return torch.device(DEVICE)


@pytest.fixture(params=["compiled", "torch"])
def engine(request, monkeypatch):
    if request.param == "compiled" and c_engine.library() is None:
        pytest.skip("the C kernel is not built")
    monkeypatch.setenv("DBCG_ENGINE", request.param)
    return request.param


@pytest.fixture
def benchmarks():
    if not os.environ.get("DBCG_BENCHMARKS"):
        pytest.skip("set DBCG_BENCHMARKS to the folder of benchmark models")
    return Path(os.environ["DBCG_BENCHMARKS"])


@pytest.fixture
def write(tmp_path):
    def write(content, name="model"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def command(monkeypatch, capfd):
    """Runs `dbcg` in this process, and returns its status, output and messages."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dbcg", *map(str, arguments)])
        try:
            main()
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def plans(monkeypatch):
    """The exact plans that are made."""
    made, plan = [], choosing.plan_exact
    monkeypatch.setattr(choosing, "plan_exact", lambda *a: made.append(plan(*a)) or made[-1])
    return made


@pytest.fixture(params=ENGINES)
def any_engine(request, monkeypatch, device):
    if request.param == "triton":
        pytest.importorskip("triton")
    if request.param == "compiled" and (device.type != "cpu" or c_engine.library() is None):
        pytest.skip("the C kernel is not built, or the device is not a CPU")
    monkeypatch.setenv("DBCG_ENGINE", request.param)
    assert Engine.choose(device).name == request.param

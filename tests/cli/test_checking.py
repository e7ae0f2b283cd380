"""`dbcg check`."""

import contextlib
import importlib

import torch

from dbcg_torch._cli import checking


def test_the_check_command_passes_and_can_fail(command, monkeypatch, device):
    with contextlib.suppress(ImportError):  # it reads the variable once, and other tests need that
        importlib.import_module("triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(checking, "_TIMED_CHAINS", (16,))
    status, output, _ = command("check", "--device", device)
    assert status == 0 and "16 chains" in output and torch.__version__ in output
    monkeypatch.setattr(checking, "most_probable", lambda *_, **__: 1 / 0)
    status, output, _ = command("check")
    assert status == 1 and "FAILED (ZeroDivisionError" in output

"""Python processes that fork from a server with torch loaded, which saves seconds each."""

import multiprocessing
import os
import runpy
import socket
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch"])


class Python:
    """`python *arguments`, for a script, `-m` or `-c`."""

    def __init__(self, *arguments, **environment):
        self._folder = tempfile.TemporaryDirectory()
        self._streams = [Path(self._folder.name, name) for name in ("output", "messages")]
        settings = [*map(str, arguments)], os.environ | environment, self._streams
        self._process = _CONTEXT.Process(target=_run, args=settings, daemon=True)
        self._process.start()

    @property
    def status(self):
        """None while it runs."""
        return self._process.exitcode

    def kill(self):
        self._process.kill()
        self._process.join()

    def streams(self):
        """Its output and its messages, once it has ended."""
        self._process.join(300)
        self.kill()
        return [path.read_text() for path in self._streams]


def ranks(arguments_of, program=("-m", "dbcg_torch", "marginals")):
    """Two real processes on loopback, set up as torchrun would."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return [Python(*program, *arguments_of(rank), RANK=str(rank), **shared) for rank in range(2)]


def _run(arguments, environment, streams):
    os.environ.update(environment)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = arguments[arguments[0] in ("-m", "-c") :]
    if arguments[0] == "-m":
        runpy.run_module(sys.argv[0], run_name="__main__")
    elif arguments[0] == "-c":
        exec(sys.argv[0], {})
    else:
        sys.path.insert(0, os.path.dirname(sys.argv[0]))
        runpy.run_path(sys.argv[0], run_name="__main__")

"""Runs `grabi` in a process of its own, forked from one that has imported torch already.

That saves seconds for each command, and for torchrun and each of its ranks. Tests of starting up
and of killed processes use fresh processes instead.
"""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import grabi

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        "grabi.cli.config",
        "grabi.cli.queries",
        "grabi.cli.training",
        "grabi.comm.distributed",
        "grabi.kernels.cpu.backend",
        "grabi.report",
        "grabi.trainer.run.pipeline",
        "pandas",  # Arrow imports it on first use
        "torch.distributed.run",
    ]
)


class Command:
    """A running `grabi` command.

    `torchrun` is a list of torchrun's options, if it is to launch the command. With `beside`, the
    command shares the network and the mounts of the process with that id.
    """

    def __init__(self, arguments, cwd=".", env=None, torchrun=(), beside=None):
        self._arguments, self._scratch = [*map(str, arguments)], tempfile.TemporaryDirectory()
        self._streams = [Path(self._scratch.name, name) for name in ("out", "err")]
        place = Path(cwd).resolve(), dict(env or os.environ), self._streams, beside
        self._child = _SERVER.Process(target=_main, args=(self._arguments, torchrun, *place))
        self._child.start()

    def wait(self):
        self._child.join(300)
        self._child.kill()
        with self._scratch:
            said = map(Path.read_text, self._streams)
            return subprocess.CompletedProcess(self._arguments, self._child.exitcode, *said)


def run(arguments, cwd=".", env=None, check=False, torchrun=()):
    done = Command(arguments, cwd, env, torchrun).wait()
    assert not (check and done.returncode != 0), done.stderr
    return done


def _main(arguments, torchrun, folder, environment, streams, beside):
    from grabi.cli import main

    for descriptor, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    if beside:
        _enter_namespaces(beside)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if torchrun:
        _torchrun(torchrun, arguments)
    else:
        sys.argv = ["grabi", *arguments]
        main()


def _enter_namespaces(process):
    for kind in ("net", "mnt"):
        with Path(f"/proc/{process}/ns/{kind}").open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0


def _torchrun(options, arguments):
    from torch.distributed.run import main  # noqa: TID251

    def drop_the_launchers_handlers():
        for number, handler in handlers.items():
            signal.signal(number, handler)

    caught = signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT
    handlers = {number: signal.getsignal(number) for number in caught}
    os.register_at_fork(after_in_child=drop_the_launchers_handlers)
    script = Path(grabi.__file__).with_name("__main__.py")
    main([*options, "--start-method=fork", "--run-path", str(script), *arguments])

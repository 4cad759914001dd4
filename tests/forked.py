"""Runs `grabi` in a process of its own, forked from one that has imported torch already.

That saves seconds for each command. Tests of starting up use a fresh process instead.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(["grabi.cli.config", "grabi.cli.queries", "grabi.cli.training"])


def _main(arguments, folder, environment, streams):
    from grabi.cli import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["grabi", *arguments]
    main()


def run(arguments, cwd=".", env=None, check=False):
    with tempfile.TemporaryDirectory() as scratch:
        streams = [Path(scratch, name) for name in ("out", "err")]
        settings = arguments, Path(cwd).resolve(), dict(env or os.environ), streams
        child = _SERVER.Process(target=_main, args=settings)
        child.start()
        child.join(300)
        child.kill()
        done = subprocess.CompletedProcess(arguments, child.exitcode, *map(Path.read_text, streams))
    assert not (check and done.returncode != 0), done.stderr
    return done

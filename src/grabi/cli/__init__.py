"""The command line: `grabi VERB key=value ...`."""

import atexit
import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from typing import NoReturn

from grabi.base.errors import GrabiError, Stopped, unknown
from grabi.base.frames import roomy
from grabi.base.text import printable
from grabi.cli.usage import usage
from grabi.config.jobs import VERBS


@roomy
def main() -> None:
    arguments = sys.argv[1:]
    try:
        if not arguments or {"-h", "--help"} & {*arguments}:
            print(usage(next(iter(arguments), None)))
        elif arguments == ["--version"]:
            from importlib.metadata import version

            print(f"grabi {version('grabi')}")
        elif arguments[0] not in VERBS:
            raise unknown("verb", arguments[0], VERBS)
        else:
            _end_with_torchrun()
            with _shortcuts():
                from grabi.cli.config import run_jobs

                run_jobs(arguments[0], arguments[1:])
        sys.stdout.flush()
    except GrabiError as error:
        _fail(str(error), 128 + signal.SIGTERM if isinstance(error, Stopped) else 1)
    except MemoryError:
        _fail("Out of memory. Lower algo.dim, or spread the job over more hosts.", 1)
    except KeyboardInterrupt:
        _fail("Interrupted.", 128 + signal.SIGINT)
    except BrokenPipeError:  # as in `grabi predict ... | head`
        os._exit(128 + signal.SIGPIPE)


class _WithoutPandas(Loader):
    """Makes `import pandas` fail. Arrow imports it unasked, which takes longer than a small job.

    Looking for pandas does not fail, since libraries such as torch do that without catching errors.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name == "pandas" else None

    def exec_module(self, module: object) -> None:
        raise ModuleNotFoundError("pandas")


@contextlib.contextmanager
def _shortcuts() -> Iterator[None]:
    """Skip work that only a program's owner may skip, and so not the library."""
    gc.set_threshold(1_000_000)  # imports make half as many objects, and nearly all survive
    sys.meta_path.insert(0, _WithoutPandas())
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin
    atexit.register(os._exit, 0)  # after all other handlers, and before Python takes torch apart
    try:
        yield
        sys.stdout.flush()
    except BaseException:
        atexit.unregister(os._exit)
        raise


def _end_with_torchrun() -> None:
    """If torchrun is killed outright, its ranks would run on."""
    if "TORCHELASTIC_RUN_ID" in os.environ and sys.platform == "linux":
        import ctypes

        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


def _fail(message: str, status: int) -> NoReturn:
    speaking: contextlib.AbstractContextManager[bool] = contextlib.nullcontext(True)
    if "RANK" in os.environ:
        from grabi.comm.distributed import speaking_for_host

        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # we are leaving, with something to say
        speaking = speaking_for_host()
    with speaking as first:
        if first:
            print(f"grabi: {printable(message)}", file=sys.stderr, flush=True)
    os._exit(status)  # an orderly exit would wait for ranks that may be gone

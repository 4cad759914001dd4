"""The disk cache of compiled kernels. A damaged or unwritable cache never fails a job."""

import contextlib
import functools
import hashlib
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from grabi.base.notices import logger

#: Longer than any kernel takes to compile. A process that holds a lock this long must be suspended.
LOCK_TIMEOUT_SECONDS = 30.0


class _Locator(caching._CacheLocator):
    """Keys a function's cache on its own file and the files of the kernels that it imports.

    numba alone would notice edits only to the function's own file.
    """

    def __init__(self, function: Callable) -> None:
        self._py_file, self._line = function.__code__.co_filename, function.__code__.co_firstlineno
        used = [function, *map(_python_function, function.__globals__.values())]
        self._digest = _digest(frozenset(f.__code__.co_filename for f in used if f))

    @classmethod
    def from_function(cls, function: Callable, _: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        return f"{numba.config.CACHE_DIR or home + '/grabi'}/{numba.__version__}-{self._digest}"

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Cache files with a checksum, as damaged machine code would unpickle and then crash."""

    _MARK = b"grabi's checksum "

    def _dump(self, value: Any) -> bytes:
        content = super()._dump(value)
        return content + self._MARK + b"%d" % zlib.crc32(content)

    def _load_data(self, name: str) -> Any:
        whole = Path(self._data_path(name)).read_bytes()
        content, marked, stated = whole.rpartition(self._MARK)  # the first release wrote none
        return None if marked and int(stated) != zlib.crc32(content) else pickle.loads(whole)


class _NotCached(Exception):
    pass


class KernelCache(caching.FunctionCache):
    """A cache in which one process compiles a kernel under a file lock, and the others load it."""

    _impl_class = _Storage
    _compiling = _may_save = False

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles  # numba has no setting for it

    def guarding(self, compile_: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap a dispatcher's `compile`, so that a cache miss compiles under the file lock."""

        def guarded(signature: Any) -> Any:
            with contextlib.suppress(_NotCached):
                return compile_(signature)
            import filelock

            _log_compiling()

            lock = filelock.FileLock(f"{self.cache_path}/{self._impl.filename_base}.lock")
            with global_compiler_lock, contextlib.ExitStack() as held:
                with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError
                    held.enter_context(lock.acquire(LOCK_TIMEOUT_SECONDS))
                self._compiling, self._may_save = True, lock.is_locked
                held.callback(setattr, self, "_compiling", False)
                return compile_(signature)

        return guarded

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load a cached kernel without first loading the compiler, which takes half a second."""
        rtsys.initialize(target_context)
        try:
            found = self._load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything as it is unpickled
            found = None
            if self._compiling and self._may_save:
                with contextlib.suppress(OSError):
                    self.flush()
        if found is None and not self._compiling:
            raise _NotCached
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save a kernel, but only under the lock: two writers could choose the same file name."""
        if self._may_save:
            with contextlib.suppress(OSError):
                super().save_overload(sig, data)


@functools.cache
def _log_compiling() -> None:
    """Log, once per process, that kernels are being compiled."""
    logger.info("Compiling kernels for this CPU, which takes some seconds. Later runs reuse them.")


def _python_function(value: Any) -> Callable | None:
    compiled = type(value).__module__.startswith("numba.")
    return getattr(value, "__wrapped__", None) if compiled else None


@functools.cache
def _digest(files: frozenset[str]) -> str:
    contents = sorted(Path(file).read_bytes() for file in files)
    return hashlib.sha256(b"".join(contents)).hexdigest()[:16]

"""The disk cache of compiled kernels. A damaged or unwritable cache never fails a job."""

import contextlib
import fcntl
import functools
import hashlib
import os
import pickle
import tempfile
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from grabi.base.frames import roomy
from grabi.base.notices import logger
from grabi.native.fingerprint import fingerprint

#: Longer than any kernel takes to compile. A process that holds a lock this long must be suspended.
LOCK_TIMEOUT_SECONDS = 30.0


class _Locator(caching._CacheLocator):
    """Gives each version of a source file, and of the toolchain, a folder of its own."""

    def __init__(self, function: Callable) -> None:
        self._py_file, self._line = function.__code__.co_filename, function.__code__.co_firstlineno
        self._digest = _digest(self._py_file)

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

    def _data_name(self, number: int) -> str:
        """Choose a random name, as hosts whose locks do not meet would count to the same number."""
        return super()._data_name(uuid.uuid4().int >> 64)

    def _dump(self, value: Any) -> bytes:
        content = super()._dump(value)
        return content + self._MARK + b"%d" % zlib.crc32(content)

    def _load_data(self, name: str) -> Any:
        content, _, stated = Path(self._data_path(name)).read_bytes().rpartition(self._MARK)
        return pickle.loads(content) if stated == b"%d" % zlib.crc32(content) else None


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

        @roomy
        def guarded(signature: Any) -> Any:
            with contextlib.suppress(_NotCached):
                return compile_(signature)
            import filelock

            _log_compiling()

            lock = filelock.FileLock(f"{self.cache_path}/{self._impl.filename_base}.lock")
            with global_compiler_lock, contextlib.ExitStack() as held:
                if has_locks := _has_locks(self.cache_path):
                    with contextlib.suppress(OSError):  # a timeout is an OSError
                        held.enter_context(lock.acquire(LOCK_TIMEOUT_SECONDS))
                self._compiling, self._may_save = True, lock.is_locked or not has_locks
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
        """Save a kernel, unless another process has the lock and so is about to save it."""
        if self._may_save:
            with contextlib.suppress(OSError):
                super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), fingerprint(self._py_func)


def _has_locks(folder: str) -> bool:
    """Try a lock that nobody else can hold, as some mounts refuse every lock as if it were held."""
    with contextlib.suppress(OSError):
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


@functools.cache
def _log_compiling() -> None:
    """Log, once per process, that kernels are being compiled."""
    logger.info("Compiling kernels for this CPU, which takes some seconds. Later runs reuse them.")


@functools.cache
def _digest(file: str) -> str:
    return hashlib.sha256(_toolchain() + Path(file).read_bytes()).hexdigest()[:16]


@functools.cache
def _toolchain() -> bytes:
    """Return a digest of what shapes a kernel without being named in it.

    That is the libraries, and this folder with its compiler options and data models.
    """
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(repr((llvmlite.__version__, np.__version__, sources)).encode()).digest()

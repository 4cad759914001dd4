"""A kernel is compiled again when anything that it is made of changes, and only then."""

import importlib
import sys

import numba
import pytest

from grabi.kernels.cpu import top
from grabi.native import cache, row_vectors
from grabi.native.fingerprint import fingerprint
from grabi.partition.cuts import bifennel, bitmaps, oblivious

IMPORTS = "from grabi.native.jit import inline, jit\n"
SOURCES = {
    "toy_sizes": "LANES = 10\nUNUSED = 1\n",
    "toy_inner": IMPORTS + "@inline\ndef offset(): return 100\n",
    "toy_outer": IMPORTS
    + "from toy_inner import offset\n@inline\ndef add(x): return x + offset()\n",
    "toy_kernel": IMPORTS
    + "import toy_outer\nfrom toy_sizes import LANES\n"
    + "@jit\ndef run(x): return toy_outer.add(x) + LANES\n",
}


def test_an_upgrade_of_a_helper_or_a_constant_in_another_file_is_compiled(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    sources = dict(SOURCES)

    def after(module, old, new):
        sources[module] = sources[module].replace(old, new)
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        try:
            run = importlib.import_module("toy_kernel").run
            return run(1), bool(run.stats.cache_hits)
        finally:
            for name in sources:
                sys.modules.pop(name, None)

    assert after("toy_sizes", "", "") == (111, False)
    assert after("toy_sizes", "UNUSED = 1", "UNUSED = 2") == (111, True)
    assert after("toy_sizes", "10", "20") == (121, False)
    assert after("toy_inner", "100", "200") == (221, False)


def keys_in(module):
    kernels = [one for one in vars(module).values() if hasattr(one, "_cache")]
    cached = [one for one in kernels if isinstance(one._cache, cache.KernelCache)]
    return [fingerprint(one.py_func) for one in cached]


@pytest.mark.parametrize(
    ("module", "owner", "name", "value"),
    [
        (oblivious, bitmaps, "has", bitmaps.add),
        (bifennel, bitmaps, "lowest_bit", bitmaps.has),
        (top, top, "EXACT_LANES", 8),
        (top, row_vectors, "FAST", ()),
    ],
)
def test_the_keys_of_real_kernels_cover_what_they_use(monkeypatch, module, owner, name, value):
    before = keys_in(module)
    assert keys_in(module) == before
    monkeypatch.setattr(owner, name, value)
    assert keys_in(module) != before


def test_hosts_whose_locks_do_not_meet_keep_their_machine_code_apart(tmp_path, monkeypatch):
    """Both find no index, and the index of the first to start is the last to be written."""
    first, second = (cache._CheckedFiles(str(tmp_path), "kernel", "stamp") for _ in range(2))
    first.save("float32", "code for float32")
    index = first._load_index()
    monkeypatch.setattr(second, "_load_index", dict)
    second.save("int64", "code for int64")
    first._save_index(index)
    assert first.load("float32") == "code for float32"

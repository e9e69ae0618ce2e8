"""When a kernel is interpreted, compiled or loaded, tried on a package of two tiny modules."""

import importlib
import os
import sys

import numba
import pytest

from tripcast.jit import machine_code
from tripcast.jit.ahead import compile_ahead
from tripcast.jit.compiling import Kernel

MAIN = """
from tripcast.jit.compiling import kernel
{}

@kernel
def answer():
    return {}()
"""
CALLED = """
from tripcast.jit.compiling import inner

@inner
def number():
    return {}
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    folder = tmp_path / "toy"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "main.py").write_text(MAIN.format("from toy.called import number", "number"))
    (folder / "called.py").write_text(CALLED.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(Kernel, "interpreting_left_s", 0.0)
    return folder


def imported_anew(module="toy.main"):
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    importlib.invalidate_caches()
    return importlib.import_module(module).answer


def call(answer):
    value, stats = answer(), answer.stats
    return "loaded" if stats.cache_hits else "compiled" if stats.cache_misses else "plain", value


@pytest.mark.parametrize(
    ("statement", "name"),
    [
        ("from toy.called import number", "number"),
        ("from toy import called", "called.number"),
        ("import toy.called", "toy.called.number"),
        ("from .called import number", "number"),
        ("try:\n    from . import called as other\nfinally:\n    pass", "other.number"),
    ],
)
def test_code_is_compiled_again_just_when_what_it_imports_changes(toy, statement, name):
    (toy / "main.py").write_text(MAIN.format(statement, name))
    assert call(imported_anew()) == ("compiled", 1)
    (toy / "unrelated.py").touch()
    assert call(imported_anew()) == ("loaded", 1)
    (toy / "called.py").write_text(CALLED.format(2))
    assert call(imported_anew()) == ("compiled", 2)


def test_code_of_source_that_was_edited_after_its_import_is_not_kept_as_the_new(toy):
    answer = imported_anew()
    (toy / "called.py").write_text(CALLED.format(2))
    assert [call(answer), call(imported_anew())] == [("compiled", 1), ("compiled", 2)]


def test_a_kernel_is_interpreted_until_the_budget_is_spent_unless_it_is_cached(toy):
    Kernel.interpreting_left_s, answer = 60.0, imported_anew()
    assert call(answer) == ("plain", 1)
    assert Kernel.interpreting_left_s < 60
    Kernel.interpreting_left_s = 0.0
    assert call(answer) == ("compiled", 1)
    Kernel.interpreting_left_s = 60.0
    assert call(imported_anew()) == ("loaded", 1)


def test_a_cache_that_cannot_be_written_is_still_read(toy, monkeypatch):
    imported_anew()()
    access = os.access  # Permissions do not stop root, who may be running this.
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK and access(path, mode))
    assert call(imported_anew()) == ("loaded", 1)
    (toy / "called.py").write_text(CALLED.format(2))
    assert [call(imported_anew()), call(imported_anew())] == [("compiled", 2)] * 2


def test_a_file_that_was_cut_short_is_replaced(toy):
    imported_anew()()
    [file] = machine_code.writable_folder().iterdir()
    file.write_bytes(file.read_bytes()[:100])
    assert [call(imported_anew()), call(imported_anew())] == [("compiled", 1), ("loaded", 1)]


@pytest.mark.parametrize("others_can_import", [True, False])
def test_other_processes_compile_ahead_and_this_one_makes_up_for_their_failures(
    toy, monkeypatch, others_can_import
):
    (toy / "nested").mkdir()
    (toy / "nested" / "main.py").write_text((toy / "main.py").read_text())
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {0, 1}, raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", numba.config.CACHE_DIR)
    if others_can_import:
        monkeypatch.setenv("PYTHONPATH", str(toy.parent))
    kernels, notices = [imported_anew(), imported_anew("toy.nested.main")], []
    kernels[0] = importlib.import_module("toy.main").answer
    for _ in range(2):
        compile_ahead(lambda: [each() for each in kernels], lambda: notices.append("compiling"))
    assert notices == ["compiling"]
    assert [*map(call, kernels)] == [("loaded" if others_can_import else "compiled", 1)] * 2

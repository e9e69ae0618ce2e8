"""The cache of machine code, tried on a copy of compiling.py with two tiny modules."""

import os
import shutil
import subprocess
import sys

import pytest

from tripcast.model.jit import compiling

MAIN = """
from tripcast.model.jit.compiling import announcing, kernel
from tripcast.model.called import number

@kernel
def answer():
    return number()

def main():
    with announcing(lambda: print("compiling", end=" ")):
        print(answer(), end="")
"""
CALLED = """
from tripcast.model.jit.compiling import inner

@inner
def number():
    return {}
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "tripcast" / "model"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    (folder / "__init__.py").touch()
    (folder / "jit").mkdir()
    shutil.copy(compiling.__file__, folder / "jit")
    (folder / "main.py").write_text(MAIN)
    (folder / "called.py").write_text(CALLED.format(1))
    return folder


def run(package):
    root = package.parents[1]
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment["XDG_CACHE_HOME"] = str(root / "user-cache")
    # Without the site hooks, an editable install cannot take the place of this copy.
    environment["PYTHONPATH"] = os.pathsep.join([str(root), *sys.path])
    command = [sys.executable, "-SB", "-c", "from tripcast.model.main import main; main()"]
    return subprocess.check_output(command, cwd=root, env=environment, text=True)


def test_code_is_compiled_again_only_when_a_module_that_it_calls_changes(package):
    assert [run(package), run(package)] == ["compiling 1", "1"]
    (package / "called.py").write_text(CALLED.format(2))
    assert run(package) == "compiling 2"


def test_an_install_that_cannot_be_written_uses_the_users_cache_or_none(package):
    (package / "__pycache__").touch()  # A file in a folder's way stops even root.
    assert [run(package), run(package)] == ["compiling 1", "1"]
    user_cache = package.parents[1] / "user-cache"
    shutil.rmtree(user_cache)
    user_cache.touch()
    assert run(package) == "compiling 1"

"""How kernels are compiled and cached, on a small package in a process of its own."""

import os
import subprocess
import sys

import numba
import pytest

from deficithawk import jit

INNER = "from deficithawk.jit import inner\n\n@inner\ndef plus(x):\n    return x + {}\n"
OUTER = """from deficithawk.jit import kernel
from toy.inner import (
    plus,
)

@kernel
def outer(x):
    return 2 * plus(x)
"""
PROGRAM = """
from deficithawk.jit.notice import announced
from toy.outer import outer
with announced():
    print(outer(1))
"""
NEWER_NUMBA = "from deficithawk.jit import cache; cache.NEWEST_NUMBA = (0, 0)\n"
# Root may write anywhere, so for it the permission bits are looked at instead.
AS_A_USER = """import os
if getattr(os, "geteuid", lambda: 1)() == 0:
    os.access = lambda path, mode: os.stat(path).st_mode >> 6 & mode == mode
"""
STORED, NOT_STORED, SILENT = "Later runs reuse", "Every run will do so", None


def run(folder, prelude="", **variables):
    """The answer, and what the notice said about later runs."""
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(folder / "user")}
    command = [sys.executable, "-B", "-c", prelude + PROGRAM]
    done = subprocess.run(
        command, cwd=folder, env=environment | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    said = [words for words in (STORED, NOT_STORED) if words in done.stderr]
    return int(done.stdout), said[0] if said else SILENT


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "user").mkdir()
    (tmp_path / "toy/inner.py").write_text(INNER.format(1))
    (tmp_path / "toy/outer.py").write_text(OUTER)
    yield tmp_path
    for path in tmp_path.rglob("*"):
        path.chmod(0o700)


def make_read_only(*folders):
    for folder in folders:
        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o500)


own_cache = pytest.mark.skipif(
    numba.version_info.short > jit.cache.NEWEST_NUMBA, reason="this numba uses its own cache"
)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.mark.parametrize("prelude", ["", NEWER_NUMBA], ids=["own cache", "numba's cache"])
def test_code_is_reused_until_an_imported_file_changes(folder, prelude):
    assert run(folder, prelude) == (4, STORED)
    assert run(folder, prelude) == (4, SILENT)
    (folder / "toy/inner.py").write_text(INNER.format(2))
    assert run(folder, prelude) == (6, STORED)
    if prelude:
        assert {path.suffix for path in (folder / "toy/__pycache__").iterdir()} == {".nbi", ".nbc"}


@own_cache
def test_a_damaged_cache_mends_itself(folder):
    run(folder)
    (path,) = folder.rglob("*.kernel")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert run(folder) == (4, STORED)
    assert run(folder) == (4, SILENT)


@own_cache
@posix
def test_a_read_only_cache_is_used_wherever_it_is_mounted(folder):
    run(folder)
    moved = folder / "mounted"
    moved.mkdir()
    (folder / "toy").rename(moved / "toy")
    make_read_only(moved)
    assert run(moved, AS_A_USER) == (4, SILENT)
    assert run(moved, AS_A_USER, NUMBA_CACHE_DIR=str(folder / "empty")) == (4, SILENT)


@own_cache
@posix
def test_a_read_only_install_uses_the_users_cache_or_says_that_nothing_is_kept(folder):
    make_read_only(folder / "toy", folder / "user")
    assert run(folder, AS_A_USER) == (4, NOT_STORED)
    assert not list(folder.rglob("*.kernel"))
    (folder / "user").chmod(0o700)
    assert run(folder, AS_A_USER) == (4, STORED)
    make_read_only(folder / "user")
    assert run(folder, AS_A_USER) == (4, SILENT)


def test_a_kernel_without_a_source_file_compiles():
    names = {"__name__": "nowhere"}
    exec("def double(x): return 2 * x", names)
    double = jit.lean(names["double"])
    assert double(2) == 4
    assert double.signatures
    assert double.stats.cache_path is None


def test_an_option_that_numba_lacks_is_left_out():
    assert jit._if_supported(nogil=True, no_such_option=True) == {"nogil": True}

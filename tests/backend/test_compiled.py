"""Kernels work wherever numba can keep them, and where it cannot."""

import numba
import pytest
from launch import run_python
from numba.core import caching

from dolfinx_nnminres.backend.compiled import kernel

SCRIPT = """
from dolfinx_nnminres.backend.compiled import kernel

@kernel
def square(x):
    return x * x

print(square(3))
"""


@pytest.mark.parametrize("has_user_cache", [True, False])
def test_a_folder_that_takes_no_cache(tmp_path, monkeypatch, has_user_cache):
    script = tmp_path / "script.py"
    user_cache = tmp_path / "cache"
    script.write_text(SCRIPT)
    # Permissions do not bind root, but a file in the place of a folder does.
    (tmp_path / "__pycache__").touch()
    if not has_user_cache:
        user_cache.touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(user_cache))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    assert run_python(script).strip() == "9"
    assert any(tmp_path.rglob("*.nbi")) == has_user_cache


def _without_the_class(monkeypatch):
    monkeypatch.delattr(caching, "FunctionCache")


def _with_another_constructor(monkeypatch):
    monkeypatch.setattr(caching.Cache, "__init__", lambda self, function, another: None)


def _with_another_key(monkeypatch):
    """The method is still there, but numba no longer calls it."""

    def load(self, signature, context):
        return self._cache_file.load(signature) and pytest.fail("A stale entry was written.")

    monkeypatch.setattr(caching.Cache, "_load_overload", load)
    monkeypatch.setattr(caching.Cache, "_save_overload", lambda *_: pytest.fail("It was saved."))


@pytest.mark.parametrize(
    "change", [_without_the_class, _with_another_constructor, _with_another_key]
)
def test_a_numba_whose_private_cache_has_changed(change, monkeypatch):
    def square(x):
        return x * x

    # numba's own modules take the class when they are imported.
    numba.njit(square)(2)
    change(monkeypatch)
    assert kernel(square)(3) == 9

"""Kernels work wherever numba can keep them, and where it cannot."""

import pytest
from launch import run_python

SCRIPT = """
from dolfinx_nnminres.backend.compiled import kernel

@kernel
def square(x):
    return x * x

print(square(3))
"""


@pytest.mark.parametrize("has_user_cache", [True, False])
def test_a_folder_that_takes_no_cache(tmp_path, monkeypatch, has_user_cache):
    script, user_cache = tmp_path / "script.py", tmp_path / "cache"
    script.write_text(SCRIPT)
    # Permissions do not bind root, but a file in the place of a folder does.
    (tmp_path / "__pycache__").touch()
    if not has_user_cache:
        user_cache.touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(user_cache))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    assert run_python(script).strip() == "9"
    assert any(tmp_path.rglob("*.nbi")) == has_user_cache

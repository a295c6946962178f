"""The package as a whole: its layers, its lazy imports and its cache of compiled code."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import marss
from marss.kernels import jit

PACKAGE = Path(marss.__file__).parent
LAYERS = ["errors", "arguments", "parallel", "kernels", "model", "data", "estimation"]


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_a_layer_imports_only_from_those_above_it(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("marss."):
                assert node.module.split(".")[1] in allowed, f"{file.name} imports {node.module}"


def test_every_public_name_exists_and_is_described():
    assert all(getattr(marss, name).__doc__ for name in marss.__all__)


def test_heavy_libraries_load_only_when_needed():
    code = """
import sys, marss
assert not {"numba", "xarray", "pandas"} & set(sys.modules)
marss.fit(marss.simulate({"B": 0.5, "Q": 1, "R": 0.5}, 100, seed=0)).summary()
assert not {"matplotlib", "scipy.stats", "pooch", "tqdm", "distributed"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_read_only_install_caches_in_the_users_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(jit._CONFIG, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(os, "access", lambda path, mode: not path.startswith(str(PACKAGE)))
    assert Path(jit._cache_folder()).parent == tmp_path
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert jit._cache_folder() is None

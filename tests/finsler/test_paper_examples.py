"""The paper's experiments in their quick modes. Each asserts its own results."""

import importlib
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["cylinder", "convergence", "table", "learning"])
def test_quick_mode(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    importlib.import_module(f"paper_{name}").main(quick=True, out=tmp_path)
    assert (tmp_path / f"paper_{name}.png").stat().st_size > 0

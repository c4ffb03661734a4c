import runpy
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(("name", "picture"), [("demo", "demo"), ("gallery", "gallery-sheaf")])
def test_quick_mode(tmp_path, name, picture):
    matplotlib.use("agg")
    runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](quick=True, out=tmp_path)
    assert imread(tmp_path / f"{picture}.png").std() > 0.01

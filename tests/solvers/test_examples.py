import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    "name", ["opinion_dynamics", "rotation_synchronization", "surface_spectra"]
)
def test_examples_confirm_their_own_results(name, tmp_path):
    runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](quick=True, out=tmp_path)

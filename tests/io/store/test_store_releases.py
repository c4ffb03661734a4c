"""Models saved by a release keep opening. The files are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest
from specimens import SPECIMENS

import sheafops as so

FOLDER = Path(__file__).parents[2] / "fixtures" / "models"
OUTPUTS = json.loads((FOLDER / "outputs.json").read_text("utf-8"))


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_released_file_gives_the_numbers_that_it_gave(name):
    build, run = SPECIMENS[name]
    loaded = so.load(FOLDER / f"{name}.npz", like=build(0))
    np.testing.assert_allclose(np.ravel(run(loaded)), OUTPUTS[name], rtol=1e-4, atol=1e-5)

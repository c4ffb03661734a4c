"""Fixtures shared by the tests and the docstring examples."""

from pathlib import Path

import jax
import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def x64():
    """Run one test in double precision. Every other test runs in JAX's default, float32."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def reference_data():
    """The folder of public reference files, which is not distributed with the project."""
    folder = Path(__file__).parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public reference files are not beside this checkout")
    return folder

import pytest
from matplotlib.figure import Figure


@pytest.fixture
def ax():
    """Small Axes that belong to no window."""
    return Figure((2, 2), dpi=60).subplots()

import pytest

from sheafops.io import read_points


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Read text or bytes as a file with the given extension."""
    folder = tmp_path_factory.mktemp("points")

    def read(extension, content, **options):
        path = folder / f"points.{extension}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_points(path, **options)

    return read

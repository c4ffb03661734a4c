"""The limits on point files, each far above what real files need."""

MAX_FILE_BYTES = 4 * 2**30
MAX_HEADER_BYTES = 2**20
MAX_COLUMNS = 16_384


def check_width(width: int) -> None:
    """Refuse a file with more columns than the limit."""
    if width > MAX_COLUMNS:
        raise ValueError(
            f"it has {width} columns and the limit is {MAX_COLUMNS}; "
            "if it is transposed, store one point in each row"
        )


def check_size(size: int, what: str = "it has", remedy: str = "thin or split it first") -> None:
    """Refuse a file, or its contents once they are unpacked, of more bytes than the limit."""
    if size > MAX_FILE_BYTES:
        limit = MAX_FILE_BYTES // 2**30
        raise ValueError(f"{what} {size} bytes and the limit is {limit} GiB; {remedy}")

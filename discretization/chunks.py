"""Work on the tables of all cells or facets, in parts that stay in the cache."""

from collections.abc import Iterator

# Temporaries of so many numbers fit the cache, and are large enough to hide the time of a call into NumPy.
_CHUNK_NUMBERS = 60_000


def row_chunks(rows: int, numbers_per_row: int) -> Iterator[slice]:
    length = max(_CHUNK_NUMBERS // numbers_per_row, 1)
    return (slice(start, start + length) for start in range(0, rows, length))

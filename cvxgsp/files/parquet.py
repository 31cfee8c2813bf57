"""The columns of a Parquet file, for which pyarrow must be installed."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.files.archives import File, check_size

PARQUET_START = b"PAR1"
_OLDEST_PYARROW = 15  # older ones may unpickle a type that a file names
_BYTES_PER_CELL = 4  # Parquet packs equal cells into almost nothing, so its own sizes say little


def read_columns(file: File) -> list[tuple[str, Array, Array]]:
    """For each column its heading, its distinct cells, and each row's position among those.

    A cell is text or a number. The position of an empty one is −1.
    """
    parquet = _library(file)
    try:
        layout = parquet.read_metadata(io.BytesIO(file.content))
        groups = map(layout.row_group, range(layout.num_row_groups))
        check_size(file.path, sum(group.total_byte_size for group in groups))
        check_size(file.path, layout.num_rows * layout.num_columns * _BYTES_PER_CELL)
        names = layout.schema.names
        table = parquet.ParquetFile(io.BytesIO(file.content), read_dictionary=names).read()
        columns = [
            ("" if name.startswith("__index_level_") else name, *_distinct(column.to_pandas()))
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{file.path} cannot be read as Parquet ({error}); save it again"
        ) from None
    # pandas writes a table's unnamed index as its last column.
    return sorted(columns, key=lambda column: column[0] != "")


def _library(file: File) -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        pass
    else:
        if int(pyarrow.__version__.partition(".")[0]) >= _OLDEST_PYARROW:
            return pyarrow.parquet
    raise InputError(
        f"{file.path} is a Parquet file, which needs pyarrow {_OLDEST_PYARROW} or later; run "
        "pip install --upgrade pyarrow, or save it as CSV"
    )


def _distinct(column: pd.Series) -> tuple[Array, Array]:
    positions, cells = pd.factorize(column)
    if cells.dtype == np.float32:  # by way of text, so that 0.1 stays 0.1
        return cells.to_numpy().astype(str).astype(float).astype(object), positions
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(object), positions
    return np.array([text.strip() for text in cells.astype(str)], object), positions

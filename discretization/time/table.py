"""Values over time, and the CSV files that spreadsheets save them in."""

import codecs
import csv
import datetime
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

import lowrank as lr
from discretization import validation
from discretization.arrays import unmasked

Interpolation = Literal["linear", "previous"]

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+−.,]?\d")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GAPS = ("", "#N/A")
_DATE = re.compile(r"\d[-./]\d+[-./]\d")
_SLASHED = re.compile(r"(\d\d?)/(\d\d?)/(\d{4})")
_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})")


@dataclass(frozen=True, eq=False)
class Table:
    """Values at ascending times. Under a name in a problem's ``data``, it is a function of t.

    Parameters
    ----------
    times, values : array_like
        One number of each for every row. A time that is given twice is a jump.
    interpolation : {"linear", "previous"}, optional
        Whether the values are joined by lines, or each holds until the next time. The last one then holds on.

    Raises
    ------
    lowrank.InputError
        If the two differ in length, a number is not finite, or the times fall.

    See Also
    --------
    read_table : The same, from a CSV file.

    Examples
    --------
    >>> from discretization import Table
    >>> Table([0, 2, 2, 3], [0, 1, 5, 5])([1, 2.5]).tolist()
    [0.5, 5.0]
    """

    times: np.ndarray
    values: np.ndarray
    interpolation: Interpolation = "linear"

    def __post_init__(self) -> None:
        for name in ("times", "values"):
            try:
                numbers = np.array(unmasked(getattr(self, name), name), float)
            except (TypeError, ValueError):
                raise validation.BadValueError(name, "must be a list of numbers") from None
            if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
                raise validation.BadValueError(name, "must be a list of finite numbers")
            object.__setattr__(self, name, numbers)
        kind = validation.choice(self.interpolation, "interpolation", get_args(Interpolation))
        object.__setattr__(self, "interpolation", kind)
        if len(self.times) != len(self.values):
            raise lr.InputError(
                f"a table needs a value for each of its {len(self.times)} times, not {len(self.values)}"
            )
        falls = np.flatnonzero(np.diff(self.times) < 0)
        if len(falls):
            before, after = self.times[falls[0] : falls[0] + 2]
            raise lr.InputError(f"a table's times must not fall, but {after:g} follows {before:g}")

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """The values at the times ``t``."""
        t = np.asarray(t, float)
        if self.interpolation == "linear":
            return np.interp(t, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)]


def read_table(
    path: str | os.PathLike,
    column: str | None = None,
    *,
    interpolation: Interpolation = "linear",
    unit: Literal["s", "min", "h", "d"] | None = None,
) -> Table:
    """Read a table of times and values from a CSV file.

    Parameters
    ----------
    path : str or path-like
        The file, with the times in its first column. Commas, semicolons or tabs separate the cells, and a decimal
        comma is understood. A first row of names is optional. Rows whose value is empty or #N/A are left out.
    column : str, optional
        The name of the values' column. It may be left out if there is only one.
    interpolation : {"linear", "previous"}, optional
        As in `Table`.
    unit : {"s", "min", "h", "d"}, optional
        That of t, for times that are no plain numbers. ``6:30`` counts from midnight, and dates such as
        ``2024-01-31 06:30`` or ``31.01.2024 06:30`` from the first row.

    Returns
    -------
    Table
        The times and the values.

    Raises
    ------
    lowrank.InputError
        If the file cannot be read, or a cell is no number. The message gives its row.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from discretization import read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "weather.csv")
    ...     _ = path.write_text("time;outside\\n0:00;-1,5\\n6:30;2\\n")
    ...     table = read_table(path, unit="h")
    >>> table.times.tolist(), table.values.tolist()
    ([0.0, 6.5], [-1.5, 2.0])
    """
    try:
        rows, delimiter = _rows(decoded(Path(path).read_bytes()))
        names: list[str] = []
        while rows and not _NUMERIC.match(rows[0][1][0]):  # a title may stand above the names
            names = rows.pop(0)[1]
        if rows and all(cells[1:] and _CLOCK.fullmatch(cells[1]) and _DATE.search(cells[0]) for _, cells in rows):
            rows = [(line, [f"{date} {clock}", *others]) for line, (date, clock, *others) in rows]
            names = names[1:]
        position = _position(column, names, max((len(cells) for _, cells in rows), default=0))
        values = [(line, cells[position]) for line, cells in rows if _has_value(cells, position)]
        if not values:
            raise lr.InputError("it has no row with a time and a value")
        # Rows without a value count too, so that all columns have the same origin and the same days.
        valued = dict(values)
        timed = [(line, cells[0]) for line, cells in rows if line in valued or _NUMERIC.match(cells[0])]
        times = _times(timed, unit, delimiter)[[line in valued for line, _ in timed]]
        return Table(times, _numbers(values, delimiter), interpolation)
    except OSError as error:
        raise lr.InputError(f"cannot read the table {path}: {error.strerror or error}") from None
    except (lr.InputError, csv.Error, UnicodeDecodeError) as error:
        raise lr.InputError(f"in the table {path}: {error}") from None


def decoded(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page."""
    # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Whichever code page it is, it agrees with this one on digits and punctuation.
        return data.decode("cp1252", errors="replace")


def _rows(text: str) -> tuple[list[tuple[int, list[str]]], str]:
    """The number and the cells of each line that holds any, and the sign between cells."""
    lines = [(k, line) for k, line in enumerate(text.splitlines(), 1) if not re.match(r'\s*($|#|"?sep=)', line)]
    # Where semicolons or tabs separate the cells, a comma is the decimal sign.
    # The names may hold any sign, so the other lines decide.
    unquoted = "".join(re.sub(r'"[^"]*"', "", line) for _, line in lines[1:] or lines)
    delimiter = next((sign for sign in ";\t" if sign in unquoted), ",")
    rows = []
    for number, line in lines:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows, delimiter


def _position(column: str | None, names: list[str], width: int) -> int:
    if names and width > len(names):
        raise lr.InputError(f"a row has {width} cells, and the first has {len(names)} names: quote decimal commas")
    if column is None:
        if width > 2:
            choices = ", ".join(names[1:]) if names else "after giving the file a first row of names"
            raise lr.InputError(f"it has several columns of values: choose one by column ({choices})")
        return 1
    if column not in names[1:]:
        raise validation.unknown("column", column, names[1:])
    return names.index(column, 1)


def _has_value(cells: list[str], position: int) -> bool:
    """Empty cells at the end of a row have been dropped."""
    return position < len(cells) and cells[position] not in _GAPS


def _numbers(cells: list[tuple[int, str]], delimiter: str) -> np.ndarray:
    """Those of a column. If it has both a point and a comma, one of them may separate thousands."""
    numbers = np.array([_number(cell, line) for line, cell in cells])
    point, comma = (next((f"{cell!r} in row {line}" for line, cell in cells if sign in cell), "") for sign in ".,")
    if point and comma:
        raise lr.InputError(f"{point} has a point, and {comma} a comma: remove thousands separators")
    # Beside semicolons a comma is the decimal sign. A point there is one too, if it is not left out of small numbers.
    sign = "." if delimiter == ";" else ","
    marked = [cell for _, cell in cells if sign in cell]
    if marked and all(map(_THOUSANDS.fullmatch, marked)) and (sign == "," or len(marked) < len(cells)):
        raise lr.InputError(f"{point or comma} may have a thousands separator: remove that, or add a further decimal")
    return numbers


def _number(cell: str, line: int) -> float:
    try:
        number = float(cell.replace("−", "-").replace(",", "."))
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise lr.InputError(f"{cell!r} in row {line} is not a number: remove units and thousands separators")
    return number


def _times(cells: list[tuple[int, str]], unit: str | None, delimiter: str) -> np.ndarray:
    if not any(":" in cell or _DATE.search(cell) for _, cell in cells):
        if unit is not None:
            raise lr.InputError("unit is for clock times and dates, and these times are plain numbers: remove it")
        return _numbers(cells, delimiter)
    if unit is None:
        raise lr.InputError(f"times such as {cells[0][1]!r} need the unit of t: set unit to s, min, h or d")
    per_unit = _SECONDS[validation.choice(unit, "unit", _SECONDS)]
    clocks = [_CLOCK.fullmatch(cell) for _, cell in cells]
    if clocks[0] and not all(clocks):
        line, cell = cells[clocks.index(None)]
        raise lr.InputError(f"{cell!r} in row {line} is no time of day, as the first is: write it as 6:30")
    if all(clocks):
        seconds = np.array([_since_midnight(clock) for clock in clocks if clock])
        # A spreadsheet shows the end of a day as 0:00 again. Any other short fall is a mistake.
        falls = -np.diff(seconds)
        days = np.append(0, np.cumsum((falls > _SECONDS["d"] / 2) | ((falls > 0) & (seconds[1:] == 0))))
        return (seconds + _SECONDS["d"] * days) / per_unit
    return _since_first_date(cells) / per_unit


def _since_first_date(cells: list[tuple[int, str]]) -> np.ndarray:
    """In seconds. With slashes either the month or the day may come first, so only one reading must make sense."""
    readings, errors = [], []
    for order in (r"\2.\1.\3", r"\1.\2.\3"):
        try:
            dates = [_date(_SLASHED.sub(order, cell), line) for line, cell in cells]
            readings.append(np.array([(date - dates[0]).total_seconds() for date in dates]))
        except lr.InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    ascending = [each for each in readings if (np.diff(each) >= 0).all()] or readings[:1]
    if not np.array_equal(ascending[0], ascending[-1]):
        raise lr.InputError(f"in {cells[0][1]!r} the month or the day may come first: write it as 2024-01-31")
    return ascending[0]


def _since_midnight(clock: re.Match) -> float:
    hours = int(clock[1])
    if clock[4]:
        hours = hours % 12 + 12 * (clock[4].lower() == "pm")
    return hours * _SECONDS["h"] + int(clock[2]) * _SECONDS["min"] + float((clock[3] or "0").replace(",", "."))


def _date(cell: str, line: int) -> datetime.datetime:
    text = _DAY_FIRST.sub(lambda date: f"{date[3]}-{date[2]:0>2}-{date[1]:0>2}", cell)
    day, _, rest = text.partition(" ")
    clock = _CLOCK.fullmatch(rest)
    try:
        date = datetime.datetime.fromisoformat(day if clock else text)
        date += datetime.timedelta(seconds=_since_midnight(clock) if clock else 0)
    except ValueError:
        raise lr.InputError(f"{cell!r} in row {line} is no time: write it as 6:30, or 2024-01-31 06:30") from None
    return date if date.tzinfo else date.replace(tzinfo=datetime.UTC)

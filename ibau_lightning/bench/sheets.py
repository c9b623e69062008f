"""Reads a benchmark's CSV files, also once a spreadsheet has saved them."""

import csv
from collections.abc import Iterator
from pathlib import Path

from ibau_lightning.errors import InputError
from ibau_lightning.files import read_text


def records(path: Path, column: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line and filled cells, below the first line that names `column`."""
    lines = read_text(path).splitlines(keepends=True)
    for delimiter in ",;\t|":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path} is not a CSV file ({error}): save it as one.") from error
        for index, (_, cells) in enumerate(rows):
            titles = [cell.lower().replace(" ", "_") for cell in cells]
            if column in titles:
                for line, row in rows[index + 1 :]:
                    if any(row[len(titles) :]):
                        raise InputError(
                            f"{path}, line {line}, has more cells than titles: put quotes round "
                            f"any value with {delimiter!r} in it."
                        )
                    if any(row) and row != cells:
                        yield line, {k: v for k, v in zip(titles, row, strict=False) if k and v}
                return
    raise InputError(f"{path} has no column {column!r}: give its columns their titles.")

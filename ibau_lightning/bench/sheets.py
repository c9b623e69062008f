"""Reads a benchmark's CSV files, also once a spreadsheet has saved them."""

import csv
from collections.abc import Iterator
from pathlib import Path

from ibau_lightning.errors import InputError
from ibau_lightning.files import read_text, unescape_cell


def records(path: Path, column: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number and filled cells. The titles are the first line that has `column`."""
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
                        pairs = zip(titles, row, strict=False)
                        yield line, {k: unescape_cell(v) for k, v in pairs if k and v}
                return
    raise InputError(f"{path} has no column {column!r}: give its columns their titles.")

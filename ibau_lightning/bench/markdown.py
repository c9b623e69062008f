"""Markdown tables, in which names and notes from other people's files stay plain text."""

import re
import statistics
from collections.abc import Sequence

from ibau_lightning.errors import printable

# An underscore between two letters or digits starts no emphasis, so names keep theirs.
_SPECIAL = re.compile(r"[\\`*\[\]|$~]|<(?! )|&(?=[#\w]+;)|(?<![^\W_])_|_(?![^\W_])")


class Markup(str):
    """A cell that is Markdown already, and that `markdown` leaves as it is."""


def escaped(text: str) -> str:
    """Markdown that shows `text` literally, on one line and without control codes."""
    if isinstance(text, Markup):
        return text
    return _SPECIAL.sub(r"\\\g<0>", printable(" ".join(text.split())))


def code(name: str) -> str:
    """A name in code font, unless it has characters that could end the code span or the cell."""
    return Markup(f"`{name}`") if re.fullmatch(r"[\w.-]+", name) else name


def markdown(lines: Sequence[Sequence[str]]) -> str:
    """A table whose first line holds the titles. Every cell is escaped unless it is `Markup`."""
    lines = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "".join(f"| {' | '.join(map(escaped, line))} |\n" for line in lines)


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The mean, with the standard deviation if the values differ."""
    if len(set(values)) < 2:
        return f"{values[0]:.{digits}f}" if values else ""
    return f"{statistics.mean(values):.{digits}f} ± {statistics.stdev(values):.{digits}f}"

"""How the library tells its users that something is wrong."""

from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, and is all that the CLI prints."""

    def __str__(self) -> str:
        return printable_lines(super().__str__())  # It may quote a suspect's text.


class BackdoorMayRemainWarning(UserWarning):
    """A defence did less than its whole job."""


def require_positive(**options: float) -> None:
    for name, value in options.items():
        if not 0 < value < float("inf"):
            raise InputError(f"{name}={value} is not allowed: give a number above zero.")


def require_not_negative(**options: float) -> None:
    for name, value in options.items():
        if not 0 <= value < float("inf"):
            raise InputError(f"{name}={value} is not allowed: give zero or more.")


def require_fraction(**options: float) -> None:
    for name, value in options.items():
        if not 0 <= value <= 1:
            raise InputError(f"{name}={value} is not allowed: give a fraction from 0 to 1.")


def require_format(found: Any, newest: int, what: str) -> None:
    """Refuse a stored file that a later release wrote."""
    if isinstance(found, str):
        raise InputError(
            f"{what} has the format version {found!r}: write a number, without quotes."
        )
    if found not in range(1, newest + 1):
        raise InputError(
            f"{what} has format version {found}, and this release reads up to {newest}: "
            "upgrade ibau_lightning."
        )


def few(names: Iterable[str]) -> str:
    """The first of a file's names, safe to print."""
    names = list(names)
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(ascii(name[:80]) for name in names[:3]) + more or "none"


def printable(text: str) -> str:
    """`text` with control codes and line breaks spelled out, so that a terminal only shows them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def printable_lines(text: str) -> str:
    """The same, but line breaks and tabs stay."""
    return "".join(char if char in "\n\t" else printable(char) for char in text)


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)[:200]


def one_line(error: BaseException) -> str:
    """The message of the InputError behind `error`, or else its own, without line breaks."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, InputError):
        cause = cause.__cause__
    return " ".join(str(cause or error).split())

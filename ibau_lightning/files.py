"""Reading what people save, and writing so that a crash loses nothing."""

import codecs
import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ibau_lightning.errors import InputError

MAX_TEXT_BYTES = 2**30
# What Excel and Notepad use on Windows in each region, and for "CSV (MS-DOS)" and on old Macs.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("cp437", "cp850", "cp852", "cp866", "mac_roman"),
)
# A spreadsheet that splits on semicolons or tabs starts a new cell after them, too.
_CELL_START = r"(^|[;\t\r\n])"
_FORMULA = r"""(?=['"\s]*[-=+@\uff0d\uff1d\uff0b\uff20])"""


class UnknownEncodingError(InputError):
    """Text that is not UTF-8, and does not say what it is."""


def existing_file(path: str | Path, what: str) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The {what} {path} {cause}: give the path of the file.")
    return path


def read_text(path: Path) -> str:
    """Decode UTF-8, or UTF-16 or -32 by its byte-order mark. A code page is never guessed."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of 1 GiB for text: use a part of it.")
    content = path.read_bytes()
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UnknownEncodingError(
            f"{path}, line {line}, is not UTF-8: save the file as UTF-8."
        ) from error
    if "\0" in text:
        raise UnknownEncodingError(f"{path} is not UTF-8 text: save the file as UTF-8.")
    return _with_plain_line_ends(text)


def possible_texts(path: Path) -> Iterator[str]:
    """Each distinct reading of a file that `read_text` refused, for the caller to settle."""
    content, seen = path.read_bytes(), set()
    wide = ("utf-16-le", "utf-16-be") if content.find(b"\0") % 2 else ("utf-16-be", "utf-16-le")
    for encoding in wide if b"\0" in content else _CODE_PAGES:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text and hash(text) not in seen:
            seen.add(hash(text))
            yield _with_plain_line_ends(text)


def _with_plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A path to write, which replaces `path` only once the block has finished."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        # File names that are not valid Unicode must not cost the user the report.
        partial.write_text(text, encoding="utf-8", errors="replace", newline="")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def escape_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    Anything that is not a string, such as a negative number, is returned as it is.
    """
    return re.sub(_CELL_START + _FORMULA, r"\1'", value) if isinstance(value, str) else value


def unescape_cell(text: str) -> str:
    """The text that `escape_cell` was given."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", r"\1", text)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

"""Keeps other people's text, such as class names and file names, from steering the terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ibau_lightning.errors import printable_lines


@contextmanager
def escaping_control_codes() -> Iterator[None]:
    """Spell out the control codes in every warning and log record, other libraries' too."""
    format_warning, make_record = warnings.formatwarning, logging.getLogRecordFactory()

    def record(*arguments: Any, **options: Any) -> logging.LogRecord:
        made = make_record(*arguments, **options)
        try:
            made.msg, made.args = printable_lines(made.getMessage()), None
        except (TypeError, ValueError, KeyError):  # A faulty call, which `logging` reports itself.
            return made
        return made

    warnings.formatwarning = lambda *a, **k: printable_lines(format_warning(*a, **k))
    logging.setLogRecordFactory(record)
    try:
        yield
    finally:
        warnings.formatwarning = format_warning
        logging.setLogRecordFactory(make_record)

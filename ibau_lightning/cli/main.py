"""Chooses the command, and turns bad input into one line."""

import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jsonargparse import ArgumentError
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ibau_lightning.cli import commands, trainer_commands
from ibau_lightning.cli.config_files import open_configs_as_utf8
from ibau_lightning.errors import InputError, one_line
from ibau_lightning.exhaustion import explaining_exhaustion, is_full_disk
from ibau_lightning.intake.parser_errors import explain, is_from_parser
from ibau_lightning.local_modules import named_modules_from
from ibau_lightning.version import __version__

_USAGE = """\
usage: ibau COMMAND [options]      (ibau COMMAND --help lists the options)

  demo      plant a backdoor in a digit classifier and remove it, offline
  audit     search your own model for backdoors, and change nothing
  clean     clean your own model, and report the evidence
  bench     run attacks x defences x seeds from a YAML file
  fetch     download the public files that a benchmark names, and check them
  table     turn results.csv files into one Markdown table and its plot
  fit, validate, test, predict
            LightningCLI, with --config FILE"""
_NOISE = ".*(LeafSpec|does not have many workers|args parameter is intended)"


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 2 for bad input, 3 if a defence or cell did not complete, or 4 by `--fail_on`."""
    command, *options = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    _print_any_character()
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return 0
    warnings.filterwarnings("ignore", _NOISE)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with _quiet_writers(), explaining_exhaustion(), named_modules_from(Path.cwd()):
            return _run(command, options)
    except Exception as error:
        from_parser = isinstance(error, ArgumentError) or is_from_parser(error)
        if not (from_parser or _is_bad_input(error)):
            raise
        message = explain(error) if from_parser else one_line(error)
        print(f"ibau: error: {_printable(message)}", file=sys.stderr)
        return 2


def _run(command: str, options: list[str]) -> int:
    open_configs_as_utf8()
    if command in trainer_commands.NAMES:
        return trainer_commands.run([command, *options])
    if command not in commands.BY_NAME:
        raise InputError(f"There is no command {command!r}: see ibau --help.")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    return commands.BY_NAME[command](options)


def _print_any_character() -> None:
    """Windows gives a pipe or a file a code page, which lacks δ."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if chosen else "utf-8", errors="backslashreplace")


@contextmanager
def _quiet_writers() -> Iterator[None]:
    """TensorBoard's thread would print a full disk's traceback, before it hands the error on."""
    usual = threading.excepthook
    threading.excepthook = lambda failure: is_full_disk(failure.exc_value) or usual(failure)
    try:
        yield
    finally:
        threading.excepthook = usual


def _is_bad_input(error: BaseException | None) -> bool:
    expected = InputError | ArgumentError | MisconfigurationException | OSError
    return error is not None and (isinstance(error, expected) or _is_bad_input(error.__cause__))


def _printable(text: str) -> str:
    """A hostile file's name must not reach the terminal as control codes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)

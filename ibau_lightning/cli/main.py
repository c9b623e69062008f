"""Chooses the command, and turns bad input into one line."""

import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from jsonargparse import ArgumentError
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ibau_lightning.cli import commands, trainer_commands
from ibau_lightning.errors import InputError, one_line
from ibau_lightning.intake.parser_errors import explain, is_from_parser
from ibau_lightning.version import __version__

_USAGE = """\
usage: ibau COMMAND [options]      (ibau COMMAND --help lists the options)

  demo      plant a backdoor in a digit classifier and remove it, offline
  audit     search your own model for backdoors, and change nothing
  clean     clean your own model, and report the evidence
  bench     run attacks x defences x seeds from a YAML file
  fit, validate, test, predict
            LightningCLI, with --config FILE"""
_NOISE = ".*(LeafSpec|does not have many workers|args parameter is intended)"


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 2 for bad input, 3 if a defence or cell did not complete, or 4 by `--fail_on`."""
    command, *options = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return 0
    # As under `python -m`, so that an import path can name a file in the current folder. Last,
    # so that a file that came with a suspect model cannot stand in for an installed package.
    sys.path.append(str(Path.cwd()))
    warnings.filterwarnings("ignore", _NOISE)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        if command in trainer_commands.NAMES:
            return trainer_commands.run([command, *options])
        if command not in commands.BY_NAME:
            raise InputError(f"There is no command {command!r}: see ibau --help.")
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        return commands.BY_NAME[command](options)
    except Exception as error:
        from_parser = isinstance(error, ArgumentError) or is_from_parser(error)
        if not (from_parser or _is_bad_input(error)):
            raise
        message = explain(error) if from_parser else one_line(error)
        print(f"ibau: error: {_printable(message)}", file=sys.stderr)
        return 2


def _is_bad_input(error: BaseException | None) -> bool:
    expected = InputError | ArgumentError | MisconfigurationException | OSError
    return error is not None and (isinstance(error, expected) or _is_bad_input(error.__cause__))


def _printable(text: str) -> str:
    """A hostile file's name must not reach the terminal as control codes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)

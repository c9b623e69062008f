"""Chooses the command, and turns bad input into one line."""

import io
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jsonargparse import ArgumentError
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ibau_lightning.cli import commands, trainer_commands
from ibau_lightning.cli.config_files import open_configs_as_utf8
from ibau_lightning.errors import InputError, one_line, printable, printable_lines
from ibau_lightning.exhaustion import explaining_exhaustion, is_full_disk
from ibau_lightning.intake.parser_errors import explain, is_from_parser
from ibau_lightning.interruptions import Terminated, interruptible
from ibau_lightning.local_modules import named_modules_from
from ibau_lightning.terminal import escaping_control_codes
from ibau_lightning.version import __version__

_USAGE = """\
usage: ibau COMMAND [options]      (ibau COMMAND --help lists the options)

Your own model and images:
  audit     Search a model for backdoors. No weight is changed.
  scan      List the images that carry a backdoor's trigger. No weight is changed.
  clean     Remove backdoors from a model, and report the evidence.

Experiments:
  demo      Poison a digit classifier, find the poisoned images and clean it, offline.
  fit, validate, test, predict
            Run Lightning's Trainer from a YAML file, given with --config.
  bench     Run every attack, defence and seed that a YAML file lists.
  fetch     Download the public files that a benchmark names, and check them.
  table     Turn results.csv files into one Markdown table and a plot.

Exit codes:
  0         The run finished.
  2         An input was refused. The message says why.
  3         A defence, or part of a benchmark, did not complete.
  4         The verdict is as bad as --fail_on, or worse.
  129, 130, 143
            The run was interrupted by SIGHUP, Ctrl-C or SIGTERM."""
_NOISE = ".*(LeafSpec|does not have many workers|args parameter is intended)"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code. `ibau --help` lists the codes."""
    command, *options = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    _print_any_character()
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return 0
    warnings.filterwarnings("ignore", _NOISE)
    warnings.formatwarning = lambda message, *_, **__: (
        f"warning: {printable(' '.join(str(message).split()))}\n"
    )
    sys.excepthook = _print_traceback
    try:
        with (
            interruptible(),
            escaping_control_codes(),
            _quiet_writers(),
            explaining_exhaustion(),
            named_modules_from(Path.cwd()),
        ):
            return _run(command, options)
    except (KeyboardInterrupt, Terminated) as stop:
        advice = " Repeat the command to resume." if command in commands.RESUMABLE else ""
        with suppress(OSError):  # After SIGHUP there is no terminal.
            print(f"\nibau: interrupted before the run finished.{advice}", file=sys.stderr)
        return stop.args[0] if isinstance(stop, Terminated) else 128 + signal.SIGINT
    except Exception as error:
        from_parser = isinstance(error, ArgumentError) or is_from_parser(error)
        if not (from_parser or _is_bad_input(error)):
            raise
        message = explain(error) if from_parser else one_line(error)
        print(f"ibau: error: {printable(message)}", file=sys.stderr)
        return 2


def _print_traceback(kind: object, error: BaseException, trace: object) -> None:
    """Another library's error may quote a suspect's text, too."""
    print(printable_lines("".join(traceback.format_exception(error))), end="", file=sys.stderr)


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

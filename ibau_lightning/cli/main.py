"""Chooses the command, and turns bad input into one line."""

import io
import logging
import os
import re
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

Finds and removes backdoors in image classifiers. A backdoor makes a model give
an attacker's class to any image that carries a secret mark, the trigger.

To see it work, in a few minutes and without a download:
  demo      Poison a digit classifier, find the poisoned images, and clean it.

For your own model. The images need not be clean, and need no labels:
  clean     Remove backdoors, and write the cleaned weights and a report.
  scan      List the images that carry a trigger. No weight is changed.
  audit     Search the model for backdoors. No weight is changed.

For experiments:
  fit, validate, test, predict
            Run Lightning's Trainer from a YAML file, given with --config.
  bench     Run every attack, defence and seed that a YAML file lists.
  fetch     Download the public files that a benchmark names, and check them.
  table     Turn results.csv files into one Markdown table and a plot.

Exit codes:
  0         The run finished. This does not mean that the model is safe.
  2         An input was refused. The message says why.
  3         A cleaning, another defence, or part of a benchmark did not finish.
  4         The verdict has the level that --fail_on names, or a worse one.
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
        message = _with_a_way_on(explain(error), command) if from_parser else one_line(error)
        print(f"ibau: error: {printable(message)}", file=sys.stderr)
        return 2


def _with_a_way_on(message: str, command: str) -> str:
    """Adds a remedy to the two messages of argparse that a new user meets first."""
    if missing := re.fullmatch(r"the following arguments are required: ([\w, ]+)", message):
        message = f"{command} needs --{missing[1].replace(', ', ', --')}"
    elif not message.startswith("unrecognized arguments"):
        return message
    return f"{message}. `ibau {command} --help` lists the options."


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

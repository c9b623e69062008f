"""Exit codes after an interruption, and other people's text on the terminal."""

import logging
import signal
import sys
import warnings
from pathlib import Path

import pytest

from ibau_lightning import IBAUModule, InputError, VictimModule
from ibau_lightning.cli import commands
from ibau_lightning.cli.main import main
from ibau_lightning.evidence.findings import Finding
from ibau_lightning.intake.user_data import UserData
from ibau_lightning.workflows.out_folder import OutFolder
from tests.cli.test_cli import small

ERASE = "cat\x1b[2J\x9b1A\r\u202e"


def is_plain(text):
    return "cat" in text and all(char.isprintable() or char == "\n" for char in text)


@pytest.fixture
def _usual_handlers():
    """A test runner in the background may have inherited ignored signals."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    usual[signal.SIGHUP] = signal.SIG_DFL
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    assert {number: signal.signal(number, each) for number, each in before.items()} == usual


@pytest.mark.usefixtures("_usual_handlers")
@pytest.mark.parametrize(
    ("command", "owner", "method", "number"),
    [
        ("clean", IBAUModule, "training_step", signal.SIGTERM),
        ("clean", IBAUModule, "training_step", signal.SIGINT),
        ("clean", UserData, "read", signal.SIGHUP),
        ("audit", UserData, "read", signal.SIGTERM),
        ("audit", UserData, "read", signal.SIGINT),
        ("fit", VictimModule, "training_step", signal.SIGTERM),
        ("fit", VictimModule, "training_step", signal.SIGINT),
    ],
)
def test_a_signal_gives_its_exit_code_and_no_verdict(
    command, owner, method, number, files, monkeypatch, capsys
):
    with OutFolder("out") as earlier:
        earlier.begin({"settings": {}})
        earlier.publish({}, "Nothing found")
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)
    monkeypatch.setattr(owner, method, lambda self, *a, **k: signal.raise_signal(number))
    options = [f"--{name}={value}" for name, value in files.items()]
    options += ["--out=out", "--overwrite", "--effort=quick", "--progress=false"]
    arguments = small("victim_quick.yaml") if command == "fit" else options
    assert main([command, *arguments]) == 128 + number
    assert "interrupted" in capsys.readouterr().err
    assert command == "fit" or not list(Path("out").glob("report.*"))


def test_warnings_logs_and_errors_carry_no_control_codes(monkeypatch, capsys, caplog):
    shown = []

    def noisy(options):
        shown.append(warnings.formatwarning(f"{ERASE}\nfair", UserWarning, "file", 1))
        logging.getLogger("another.library").warning("unused key %s", ERASE)
        raise InputError(ERASE)

    monkeypatch.setitem(commands.BY_NAME, "clean", noisy)
    assert main(["clean"]) == 2
    assert is_plain(shown[0]) and shown[0].count("\n") == 1 and is_plain(caplog.messages[0])
    assert is_plain(capsys.readouterr().err) and is_plain(str(InputError(ERASE)))
    sys.excepthook(ValueError, ValueError(ERASE), None)
    assert is_plain(capsys.readouterr().err)


def test_a_class_name_cannot_erase_the_verdict(files, monkeypatch, capsys):
    # The name must be printed, however well the search does.
    monkeypatch.setattr(Finding, "suspicion", property(lambda found: 2.0 * (found.target == 8)))
    options = [f"--{name}={value}" for name, value in files.items()]
    classes = [f"cat\x1b[2J[red]{digit}" for digit in range(10)]
    options += ["--out=o", "--effort=quick", "--screen=false", "--classes", *classes]
    assert main(["audit", *options]) == 0
    printed = capsys.readouterr().out
    assert is_plain(printed) and "class 8 (cat" in " ".join(printed.split())

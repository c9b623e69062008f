"""Makes an interrupted run end as an interrupted run, whatever it was doing."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from lightning.pytorch.utilities.exceptions import SIGTERMException

# Windows has no SIGHUP.
_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(SystemExit):
    """A signal asked the process to end. The exit code is 128 plus its number, as in a shell."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM or SIGHUP, and `KeyboardInterrupt` on Ctrl-C.

    Left alone, Python dies of SIGTERM without tidying up, and Lightning turns SIGTERM into exit
    code 0 and Ctrl-C into exit code 1. A handler that the caller has installed stays in place.
    """
    received: list[int] = []

    def stop(number: int, frame: FrameType | None) -> None:
        received.append(number)
        raise Terminated(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [
        each for each in _ENDING if in_main_thread and signal.getsignal(each) is signal.SIG_DFL
    ]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    except SIGTERMException:
        raise Terminated(signal.SIGTERM) from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:  # Other code may have swallowed the exception, or replaced it.
            raise Terminated(received[0])

"""What surrounds every workflow."""

from collections.abc import Iterator
from contextlib import contextmanager

from ibau_lightning.exhaustion import explaining_exhaustion
from ibau_lightning.interruptions import interruptible
from ibau_lightning.terminal import escaping_control_codes
from ibau_lightning.tuned.precision import with_gradients


@contextmanager
def workflow() -> Iterator[None]:
    """A decorator that gives a call from Python the safeguards that the command line has."""
    with interruptible(), escaping_control_codes(), explaining_exhaustion(), with_gradients():
        yield

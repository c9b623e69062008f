"""Says that the disk or the memory ran out, however the failing library put it."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ibau_lightning.errors import InputError

_DISK_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DISK = re.compile(r"No space left on device|failed writing file|\] \. unexpected pos")
_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|ALLOC_FAILED")
_FEWER_PER_PASS = (
    "give a lower --images_per_pass, such as 4 (for `ibau fit`, --model.images_per_pass; in "
    "Python, images_per_pass), a lower --image_size, or fewer images"
)


class DiskFullError(InputError, OSError):
    pass


class OutOfMemoryError(InputError, RuntimeError):
    pass


@contextmanager
def explaining_exhaustion(remedy: str = _FEWER_PER_PASS) -> Iterator[None]:
    """Also where a check has blamed the input for it. `remedy` is for a lack of memory."""
    try:
        yield
    except (DiskFullError, OutOfMemoryError):
        raise
    except Exception as error:
        if is_full_disk(error):
            raise DiskFullError(
                "The disk is full, or a quota is used up: free some space, or write to another "
                "disk, and repeat the command."
            ) from error
        if is_out_of_memory(error):
            raise OutOfMemoryError(f"The memory ran out: {remedy}.") from error
        raise


def is_full_disk(error: BaseException | None) -> bool:
    return any(
        getattr(each, "errno", None) in _DISK_CODES or _says(each, _DISK) for each in _chain(error)
    )


def is_out_of_memory(error: BaseException) -> bool:
    return any(isinstance(each, MemoryError) or _says(each, _MEMORY) for each in _chain(error))


def _says(error: BaseException, pattern: re.Pattern[str]) -> bool:
    """Our own messages quote the names of files, which can say anything."""
    return not isinstance(error, InputError) and bool(pattern.search(str(error)))


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__

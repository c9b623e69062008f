"""Imports from the current folder what the user names, and nothing else.

That folder often holds the suspect's download. Were it on `sys.path`, a `tensorflow.py` or
`mpi4py.py` in it would run as soon as a library looked for that package.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import FrameType, ModuleType

# What turns an option's import path into an object.
_RESOLVERS = {("pkgutil", "resolve_name"), ("jsonargparse._util", "import_object")}
_FOR_CHILDREN = "IBAU_LOCAL_MODULES"


class _Named(MetaPathFinder):
    """Finds a module that an option names, or that such a module imports itself."""

    def __init__(self, folder: str, found: Iterable[str] = ()) -> None:
        self._folder, self._found = folder, set(found)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is not None or not (name in self._found or self._is_named(sys._getframe(1))):
            return None
        if spec := PathFinder.find_spec(name, [self._folder]):
            self._found.add(name)
            os.environ[_FOR_CHILDREN] = json.dumps([self._folder, sorted(self._found)])
        return spec

    def _is_named(self, frame: FrameType) -> bool:
        while "importlib" in _module_of(frame).partition(".")[0] and frame.f_back:
            frame = frame.f_back
        if (_module_of(frame), frame.f_code.co_name) in _RESOLVERS:
            # The parser tries "photos.npz" as a class too, if an option takes either.
            return not Path(self._folder, frame.f_locals["name"]).exists()
        return _module_of(frame).partition(".")[0] in self._found


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


@contextmanager
def named_modules_from(folder: Path) -> Iterator[None]:
    """An installed package of the same name wins."""
    finder = _Named(str(folder))
    sys.meta_path.append(finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        os.environ.pop(_FOR_CHILDREN, None)


def inherit_named_modules() -> None:
    """A spawned worker must import the user's classes to unpickle them."""
    if _FOR_CHILDREN in os.environ:
        sys.meta_path.append(_Named(*json.loads(os.environ[_FOR_CHILDREN])))

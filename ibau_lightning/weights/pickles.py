"""Reads a pickle as data. Nothing that it names is imported or called.

Python's own unpickler, even with every class replaced, lets a few bytes ask for gigabytes of memo
or for hours of hashing. Here each instruction has a bounded cost.
"""

import pickle
import pickletools
from dataclasses import dataclass, field
from typing import Any

MAX_INSTRUCTIONS = 10_000_000
MAX_KEY_LENGTH = 500
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_LITERALS = ("INT", "LONG", "FLOAT", "STRING", "UNICODE", "BYTE")
_SHORT_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


class TooManyInstructionsError(pickle.UnpicklingError):
    pass


@dataclass(frozen=True, slots=True)
class Name:
    """A class, function or constant, by its import path."""

    path: str


@dataclass(eq=False, repr=False, slots=True)
class Call:
    """An object that the pickle would have built.

    Attributes:
        items: What it would have held under text keys, if it is a kind of dict.
    """

    path: str
    args: Any
    state: Any = None
    items: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False, repr=False, slots=True)
class Reference:
    """A persistent id: something that is stored outside the pickle."""

    id: Any


@dataclass(frozen=True)
class Unpickled:
    """The content, in which dicts keep only their text keys and sets are lists.

    Attributes:
        called: The import paths that it would have called, in order, each once.
    """

    content: Any
    called: list[str]
    references: list[Reference]


def read_pickle(file: Any) -> Unpickled:
    """Reads the next pickle of `file`. A damaged one may raise any exception."""
    machine = _Machine()
    for opcode, argument, _ in pickletools.genops(file):
        machine.spend(1)
        machine.run(opcode.name, argument)
    return Unpickled(machine.stack.pop(), list(machine.called), machine.references)


class _Machine:
    def __init__(self) -> None:
        self.stack: list[Any] = []
        self.called: dict[str, None] = {}
        self.references: list[Reference] = []
        self._marked: list[list[Any]] = []
        self._memo: dict[int, Any] = {}
        self._spent = 0

    def spend(self, instructions: int) -> None:
        self._spent += instructions
        if self._spent > MAX_INSTRUCTIONS:
            raise TooManyInstructionsError

    def run(self, name: str, argument: Any) -> None:
        stack = self.stack
        match name:
            case "BINPUT" | "LONG_BINPUT" | "PUT" if 0 <= argument < 2**32:
                self._memo[argument] = stack[-1]
            case "MEMOIZE":
                self._memo[len(self._memo)] = stack[-1]
            case "BINGET" | "LONG_BINGET" | "GET":
                stack.append(self._memo[argument])
            case "MARK":
                self._marked.append(stack)
                self.stack = []
            case "EMPTY_DICT":
                stack.append({})
            case "EMPTY_LIST" | "EMPTY_SET":
                stack.append([])
            case "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(tuple(self._pop(_SHORT_TUPLES[name])))
            case "TUPLE" | "LIST" | "FROZENSET":
                values = self._pop_to_mark()
                self.stack.append(tuple(values) if name == "TUPLE" else values)
            case "APPEND" | "APPENDS" | "ADDITEMS":
                values = self._pop(1) if name == "APPEND" else self._pop_to_mark()
                if isinstance(self.stack[-1], list):
                    self.stack[-1].extend(values)
            case "SETITEM" | "SETITEMS" | "DICT":
                values = self._pop(2) if name == "SETITEM" else self._pop_to_mark()
                if name == "DICT":
                    self.stack.append({})
                _set_items(self.stack[-1], zip(values[::2], values[1::2], strict=True))
            case "GLOBAL":
                stack.append(_name(*argument.split(" ", 1)))
            case "STACK_GLOBAL":
                stack.append(_name(*self._pop(2)))
            case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX":
                self._call(*self._pop(3 if name == "NEWOBJ_EX" else 2)[:2])
            case "OBJ" | "INST":
                values = self._pop_to_mark()
                function = values.pop(0) if name == "OBJ" else _name(*argument.split(" ", 1))
                self._call(function, tuple(values))
            case "BUILD":
                state = stack.pop()
                if isinstance(stack[-1], Call):
                    stack[-1].state = state
            case "BINPERSID":
                self.references.append(Reference(stack.pop()))
                stack.append(self.references[-1])
            case "POP" if stack:
                stack.pop()
            case "POP" | "POP_MARK":
                self._pop_to_mark()
            case "DUP":
                stack.append(stack[-1])
            case "PROTO" | "FRAME" | "STOP":
                pass
            case _ if name in _CONSTANTS:
                stack.append(_CONSTANTS[name])
            case _ if argument is not None and any(kind in name for kind in _LITERALS):
                stack.append(argument)
            case _:
                raise pickle.UnpicklingError(f"unexpected instruction {name}")

    def _pop(self, count: int) -> list[Any]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _pop_to_mark(self) -> list[Any]:
        values, self.stack = self.stack, self._marked.pop()
        return values

    def _call(self, function: Any, args: Any) -> None:
        call = Call(function.path if isinstance(function, Name) else "", args)
        self.called[call.path] = None
        if call.path == "collections.OrderedDict" and args:  # As Python 2 wrote it.
            self.spend(len(args[0]))
            _set_items(call, args[0].items() if isinstance(args[0], dict) else args[0])
        self.stack.append(call)


def _name(module: str, name: str) -> Name:
    if not (isinstance(module, str) and isinstance(name, str)):
        raise pickle.UnpicklingError("a name is not text")
    return Name(f"{module[:100]}.{name[:100]}".replace("__builtin__.", "builtins."))


def _set_items(target: Any, pairs: Any) -> None:
    items = target.items if isinstance(target, Call) else target
    if not isinstance(items, dict):
        raise pickle.UnpicklingError("items for what is not a dict")
    for key, value in pairs:
        if isinstance(key, str) and len(key) <= MAX_KEY_LENGTH:
            items[key] = value

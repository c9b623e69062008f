"""Reads a pickle as data. Nothing that it names is imported or called.

Python's own unpickler, even with every class replaced, lets a few bytes ask for gigabytes of memo
or for hours of hashing. Here each instruction has a bounded cost, in time and in memory.
"""

import pickle
import pickletools
import sys
from dataclasses import dataclass, field
from typing import Any

MAX_INSTRUCTIONS = 10_000_000
MAX_KEY_LENGTH = 500
_SMALLEST_BUDGET, _BUDGET_PER_BYTE, _LARGEST_BUDGET = 2**24, 32, 2**30
DICTS = ("collections.OrderedDict", "collections.Counter")
# Stands for every key that is the result of a call, and so may be any text.
COMPUTED_KEY = "\0computed"
# What an instruction allocates, in bytes and rounded up, besides its argument.
_SLOT, _ITEM = 16, 48
_ALLOCATES = {
    **dict.fromkeys(("TUPLE", "TUPLE1", "TUPLE2", "TUPLE3", "BINPERSID", "BUILD"), 48),
    **dict.fromkeys(("MARK", "EMPTY_LIST", "EMPTY_SET", "PUT", "BINPUT", "LONG_BINPUT"), 80),
    **dict.fromkeys(("EMPTY_DICT", "DICT"), 184),
    "MEMOIZE": 112,
    **dict.fromkeys(("GLOBAL", "STACK_GLOBAL", "REDUCE", "NEWOBJ", "NEWOBJ_EX", "OBJ"), 384),
    "INST": 768,
}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_LITERALS = ("INT", "LONG", "FLOAT", "STRING", "UNICODE", "BYTE")
_SHORT_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


class OverBudgetError(pickle.UnpicklingError):
    """The message is the limit."""


class IrregularError(pickle.UnpicklingError):
    """The file does what `torch.save` never does, and readers could differ on the result."""


class Budget:
    """What the pickles of one file may cost. Memory is in proportion to the file's size."""

    def __init__(self, file_size: int = 0) -> None:
        self._memory = min(_LARGEST_BUDGET, _SMALLEST_BUDGET + _BUDGET_PER_BYTE * file_size)
        self._instructions = self._allocated = 0

    def spend(self, instructions: int, allocated: int) -> None:
        self._instructions += instructions
        self._allocated += allocated
        if self._instructions > MAX_INSTRUCTIONS:
            raise OverBudgetError(f"{MAX_INSTRUCTIONS:,} instructions")
        if self._allocated > self._memory:
            raise OverBudgetError(f"{self._memory >> 20} MiB of memory for a file of its size")


@dataclass(frozen=True, slots=True)
class Name:
    """A class, function or constant, by its import path."""

    path: str


@dataclass(eq=False, repr=False, slots=True)
class Call:
    """An object that the pickle would have built.

    Attributes:
        state: What it would have been given once it was built.
        items: What it would have held under text keys, if it is a kind of dict.
        edits: How often it would have been given a state, items or elements.
    """

    path: str
    args: Any
    state: Any = None
    items: dict[str, Any] = field(default_factory=dict)
    edits: int = 0


@dataclass(eq=False, repr=False, slots=True)
class Reference:
    """A persistent id: something that is stored outside the pickle."""

    id: Any


@dataclass(frozen=True)
class Unpickled:
    """The content, in which dicts keep only their text keys and sets are lists."""

    content: Any
    calls: list[Call]
    references: list[Reference]


def read_pickle(file: Any, budget: Budget | None = None) -> Unpickled:
    """Reads the next pickle of `file`. A damaged one may raise any exception."""
    budget = budget or Budget()
    machine, frame_end = _Machine(budget), 0
    for opcode, argument, start in pickletools.genops(file):
        name, end = opcode.name, file.tell()
        # Python's unpickler would skip the rest of such a frame.
        if (start or 0) < frame_end and (
            end > frame_end or name == "FRAME" or (name == "STOP" and end < frame_end)
        ):
            raise IrregularError("an instruction and its frame disagree")
        if name == "FRAME":
            frame_end = end + int(argument or 0)
        size = 0 if argument is None else sys.getsizeof(argument)
        budget.spend(1, _SLOT + _ALLOCATES.get(name, 0) + size)
        machine.run(name, argument)
    return Unpickled(machine.stack.pop(), machine.calls, machine.references)


def items_of(value: Any) -> dict[str, Any]:
    return value.items if isinstance(value, Call) else value if isinstance(value, dict) else {}


class _Machine:
    def __init__(self, budget: Budget) -> None:
        self.stack: list[Any] = []
        self.calls: list[Call] = []
        self.references: list[Reference] = []
        self._marked: list[list[Any]] = []
        self._memo: dict[int, Any] = {}
        self._budget = budget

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
                else:
                    self._edited()
            case "SETITEM" | "SETITEMS" | "DICT":
                values = self._pop(2) if name == "SETITEM" else self._pop_to_mark()
                if name == "DICT":
                    self.stack.append({})
                target = self.stack[-1]
                items = target if isinstance(target, dict) else self._edited().items
                self._set_items(items, zip(values[::2], values[1::2], strict=True))
            case "GLOBAL":
                stack.append(_name(*argument.split(" ", 1)))
            case "STACK_GLOBAL":
                stack.append(_name(*self._pop(2)))
            case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX":
                function, args = self._pop(3 if name == "NEWOBJ_EX" else 2)[:2]
                self._call(function, args, initialised=name == "REDUCE")
            case "OBJ" | "INST":
                values = self._pop_to_mark()
                function = values.pop(0) if name == "OBJ" else _name(*argument.split(" ", 1))
                self._call(function, tuple(values))
            case "BUILD":
                state = stack.pop()
                target = self._edited()
                if target.state is not None:
                    raise IrregularError("it gives an object a second state")
                target.state = state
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
            case "SHORT_BINSTRING" | "BINSTRING":  # Python 2's text, as `torch.load` decodes it.
                stack.append(argument.encode("latin-1").decode("utf-8", "surrogateescape"))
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

    def _edited(self) -> Call:
        target = self.stack[-1]
        if not isinstance(target, Call):
            raise IrregularError("it edits a storage, a class or a constant")
        target.edits += 1
        return target

    def _call(self, function: Any, args: Any, initialised: bool = True) -> None:
        if not isinstance(args, tuple):  # A list could change after the call.
            raise IrregularError("a call's arguments are not a tuple")
        call = Call(function.path if isinstance(function, Name) else "", args)
        if call.path in DICTS and args and initialised:
            pairs = args[0].items() if isinstance(args[0], dict) else args[0]
            as_python_2_wrote = call.path == DICTS[0] and isinstance(pairs, list)
            if not (as_python_2_wrote or isinstance(args[0], dict)):
                raise IrregularError("it makes a dict of something else")
            self._set_items(call.items, pairs)
        self.calls.append(call)
        self.stack.append(call)

    def _set_items(self, items: dict[str, Any], pairs: Any) -> None:
        for key, value in pairs:
            self._budget.spend(1, _ITEM)
            if isinstance(key, Call | Name):
                items[COMPUTED_KEY] = value
            elif isinstance(key, str) and len(key) <= MAX_KEY_LENGTH:
                items[key] = value


def _name(module: str, name: str) -> Name:
    if not (isinstance(module, str) and isinstance(name, str)):
        raise pickle.UnpicklingError("a name is not text")
    return Name(f"{module[:100]}.{name[:100]}".replace("__builtin__.", "builtins."))

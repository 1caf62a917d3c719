"""Keys by content: hashes of data, and of what is plain to see of a user's function.

A key cannot see all that a function depends on, so `verification` also checks its stored runs.
"""

import dis
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cache, cached_property
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
_MOST_OBJECTS = 3_000_000  # a few seconds' worth
_OPCODES_OF_LOCALS = {*dis.haslocal, *dis.hasfree}


def fingerprint(*parts: Any) -> str:
    """A SHA-256 of arrays, and of anything else whose repr is complete."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode() + part.tobytes())
        else:
            digest.update(repr(part).encode())
        digest.update(b"\0")
    return digest.hexdigest()


@cache
def _is_installed(file: str) -> bool:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[2])]
    return any(Path(file).resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def is_library(name: str | None) -> bool:
    """Whether a module is installed code, which its name stands for."""
    if name is None or name == "__main__":
        return False
    top = name.partition(".")[0]
    module = sys.modules.get(name) or sys.modules.get(top)
    if file := getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), ""):
        return _is_installed(file)
    return top in sys.stdlib_module_names or (top != name and is_library(top))


class Content:
    """A walk through some objects, and into the user's own functions and classes.

    What it writes for data must stay as it is: stored results are found by these keys.

    Attributes:
        key: a SHA-256 of all that was met.
    """

    def __init__(self, *things: Any) -> None:
        self._things = things
        self._digest = hashlib.sha256()
        self._count = 0
        self._open: dict[int, Any] = {}  # code stays open, and so is walked only once
        self._own_modules: set[str] = set()
        try:
            self._add(things)
        except (RecursionError, OverflowError):
            self._own_modules.add("__main__")  # No data of cpcal are so many.
        self.key = self._digest.hexdigest()

    @property
    def has_own_code(self) -> bool:
        """Whether any code was met that is not installed. It may read what no key holds."""
        return bool(self._own_modules)

    def pickled(self) -> bytes:
        """The objects for another process, with the user's modules as they are now in this one."""
        names = self._own_modules - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
        with ExitStack() as stack:
            for module in filter(None, map(sys.modules.get, names)):
                if str(getattr(module, "__file__", "")).endswith(".py"):
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return bytes(cloudpickle.dumps(self._things))

    def _write(self, *parts: Any) -> None:
        self._digest.update(repr(parts).encode(errors="backslashreplace"))

    def _add(self, thing: Any) -> None:
        self._count += 1
        if self._count > _MOST_OBJECTS:
            raise OverflowError
        if type(thing) in _PLAIN or isinstance(thing, PurePath | np.generic | np.dtype):
            self._write(thing)
        elif id(thing) in self._open:
            self._write("again", list(self._open).index(id(thing)))
        else:
            self._open[id(thing)] = thing
            for part in self._parts(thing):
                self._add(part)
            self._write("end")
            if not isinstance(thing, FunctionType | type):
                del self._open[id(thing)]

    def _parts(self, thing: Any) -> Iterator[Any]:
        kind = type(thing)
        self._write(kind.__name__)
        if kind in (list, tuple):
            yield from thing
        elif kind in (set, frozenset):
            yield from sorted(thing, key=repr)
        elif kind is dict or kind.__name__ == "mappingproxy":
            yield from thing.items()
        elif isinstance(thing, np.ndarray) and kind in (np.ndarray, np.memmap):
            yield thing.tolist() if thing.dtype.kind in "OUT" else fingerprint(thing)
        elif kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas"):
            yield [np.asarray(thing.index), *((n, np.asarray(c)) for n, c in thing.items())]
        elif isinstance(thing, ModuleType):
            yield thing.__name__
            if not is_library(thing.__name__):
                self._own_modules.add(thing.__name__)
        elif isinstance(thing, MethodType):
            yield thing.__func__, thing.__self__
        elif _is_named_in_library(thing):
            self._write(thing.__name__, "")
        elif isinstance(thing, FunctionType):
            yield from self._of_function(thing)
        elif isinstance(thing, type):
            self._own_modules.add(thing.__module__)
            members = vars(thing).items()
            yield thing.__bases__, [(n, m) for n, m in members if n[:2] != "__" or n == "__call__"]
        elif hasattr(kind, "cache_info") or hasattr(kind, "inspect_llvm"):  # cached, or numba's
            yield thing.__wrapped__
        else:
            yield from _state(thing)

    def _of_function(self, function: FunctionType) -> Iterator[Any]:
        code = function.__code__
        home = function.__globals__
        yield function.__defaults__, function.__kwdefaults__, vars(function)
        closure = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not bound yet
                closure[name] = cell.cell_contents
        if is_library(home.get("__name__")):
            yield from closure.values()
            self._write(code.co_qualname, "")
            return
        self._own_modules.add(str(home.get("__name__")))
        named = None  # the value that the last instruction loaded by name
        for instruction in _instructions(code):
            name = instruction.argval
            if instruction.opcode not in _OPCODES_OF_LOCALS:
                yield instruction.opname, name
            if instruction.opname == "LOAD_DEREF":
                named = closure.get(name)
            elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                named = home.get(name)
            elif isinstance(named, ModuleType) and isinstance(name, str):
                named = None if is_library(named.__name__) else vars(named).get(name)
            else:
                named = None
            if named is not None:
                yield named


def _state(thing: Any) -> Iterator[Any]:
    """What pickle would store of any other object; nothing if it cannot be pickled."""
    kind = type(thing)
    if thing is np.random.mtrand._rand:  # which every scipy distribution holds
        return
    try:
        reduced = (thing.__name__, ()) if kind is np.ufunc else thing.__reduce_ex__(4)
    except Exception:
        return
    if isinstance(reduced, str):  # the name of a constant or a function
        yield from (reduced, None)
        return
    make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, Mapping):
        derived = {n for n in state if isinstance(getattr(kind, str(n), None), cached_property)}
        state = {name: value for name, value in state.items() if name not in derived}
    yield kind, make, arguments, state, list(items or ()), list(pairs or ())


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of nested functions in their place, and without the padding."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opcode in dis.hasjrel:  # Its distance depends on the padding.
            yield instruction._replace(argval=None)
        elif instruction.opname not in ("NOP", "EXTENDED_ARG"):
            yield instruction


def _is_named_in_library(thing: Any) -> bool:
    """Whether this is a function or class that an installed module holds under its own name."""
    home = getattr(thing, "__module__", None)
    if not callable(thing) or not is_library(home):
        return False
    named = getattr(sys.modules.get(str(home)), getattr(thing, "__name__", ""), None)
    return isinstance(thing, type) or named is thing

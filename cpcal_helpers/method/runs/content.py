"""Keys by content: of data, and of a function with all the values that it refers to."""

import dis
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import cache, cached_property
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from cpcal_helpers.common import versions

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
# These reach values whose names the code does not show.
_HIDING = {"eval", "exec", "globals", "input", "__import__", "import_module"}
_MOST_OBJECTS = 3_000_000  # a few seconds' worth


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
def library_folders() -> tuple[str, ...]:
    """Where installed code lies, each with a closing separator."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[2])]
    return tuple(f"{Path(folder).resolve()}{os.sep}" for folder in folders)


@cache
def _is_installed(file: str) -> bool:
    return str(Path(file).resolve()).startswith(library_folders())


def is_library(name: str | None) -> bool:
    """Whether a module is installed code, which its name and version stand for."""
    if name is None or name == "__main__":
        return False
    top = name.partition(".")[0]
    module = sys.modules.get(name) or sys.modules.get(top)
    if file := getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), ""):
        return _is_installed(file)
    return top in sys.stdlib_module_names or (top != name and is_library(top))


class Content:
    """A walk through some objects, into the user's own functions, classes and modules.

    Attributes:
        key: a SHA-256 of all that was met.
        unknown: why the key may miss a change, or nothing if it cannot.
        words: the strings and paths that were met. Any of them may name a file.
    """

    def __init__(self, *things: Any) -> None:
        self.unknown = ""
        self.words: set[str] = set()
        self._things = things
        self._digest = hashlib.sha256()
        self._count = 0
        self._open: dict[int, Any] = {}  # code stays open, and so is walked only once
        self._modules: set[str] = set()
        self._names: set[str] = set()
        try:
            self._add(things)
        except (RecursionError, OverflowError):
            self.unknown = "it refers to more objects than can be compared"
        if self._names & {"environ", "getenv"}:
            self._write({word: os.environ[word] for word in sorted(self.words & {*os.environ})})
        self.key = self._digest.hexdigest()

    @property
    def has_own_code(self) -> bool:
        """Whether any code was met that is not installed. It may read what no key holds."""
        return bool(self._modules or self.unknown)

    def pickled(self) -> bytes:
        """The objects for another process, with the user's modules as they are now in this one."""
        names = self._modules - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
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
            if isinstance(thing, str | PurePath):
                self.words.add(str(thing))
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
            yield from self._of_module(thing, None)
        elif isinstance(thing, CodeType):
            yield from self._of_code(thing)
        elif isinstance(thing, MethodType):
            yield thing.__func__, thing.__self__
        elif isinstance(thing, property):
            yield thing.fget
        elif isinstance(thing, staticmethod | classmethod):
            yield thing.__func__
        elif isinstance(thing, cached_property):
            yield thing.func
        elif _is_named_in_library(thing):
            self._write(thing.__name__, _version(thing.__module__))
        elif isinstance(thing, FunctionType):
            yield from self._of_function(thing)
        elif isinstance(thing, type):
            yield from self._of_class(thing)
        else:
            yield from self._of_object(thing)

    def _of_code(self, code: CodeType) -> Iterator[Any]:
        self._names.update(code.co_names)
        self._write(sys.version_info[:2], code.co_code, code.co_exceptiontable, code.co_names)
        self._write(code.co_varnames, code.co_argcount, code.co_kwonlyargcount)
        yield code.co_consts

    def _of_function(self, function: FunctionType) -> Iterator[Any]:
        code = function.__code__
        home = function.__globals__
        yield function.__defaults__, function.__kwdefaults__, vars(function)
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # not bound yet
                yield None
        if is_library(home.get("__name__")):
            self._write(code.co_qualname, _version(home["__name__"]))
            return
        self._modules.add(str(home.get("__name__")))
        yield code
        steps = list(_instructions(code))
        attributes = {step.argval for step in steps if isinstance(step.argval, str)}
        for n, step in enumerate(steps):
            name = step.argval
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in home:
                if isinstance(home[name], ModuleType):
                    yield from self._of_module(home[name], attributes)
                else:
                    yield home[name]
            elif step.opname == "IMPORT_NAME":
                yield from self._of_import(name, home, steps[n - 1].argval, steps[n - 2].argval)
            if (step.opname == "LOAD_GLOBAL" and name in _HIDING) or name == "import_module":
                self.unknown = f"{code.co_name} uses `{name}`"

    def _of_import(self, name: str, home: Any, wanted: Any, level: Any) -> Iterator[Any]:
        """An import within a function. A worker reads that module's file for itself."""
        try:
            module = __import__(name, home, None, wanted or ["__name__"], level)
        except (ImportError, TypeError):
            self.unknown = f"it imports {name}, which this process cannot"
            return
        yield module
        if not is_library(module.__name__) and getattr(module, "__file__", None):
            yield Path(str(module.__file__)).read_bytes()

    def _of_module(self, module: ModuleType, attributes: set[str] | None) -> Iterator[Any]:
        """`attributes` are those that the code can ask for, if that is known."""
        if is_library(module.__name__):
            self._write(module.__name__, _version(module.__name__))
            return
        self._modules.add(module.__name__)
        if (file := getattr(module, "__file__", None)) and not file.endswith(".py"):
            self.words.add(file)  # a compiled extension
            return
        if attributes and attributes & {"getattr", "vars", "__dict__"}:
            attributes = None
        for name, value in sorted(vars(module).items()):
            if not name.startswith("__") and (attributes is None or name in attributes):
                yield name, value

    def _of_class(self, kind: type) -> Iterator[Any]:
        self._modules.add(kind.__module__)
        yield kind.__name__, kind.__bases__
        for name, value in vars(kind).items():
            bookkeeping = name.startswith("__") or name == "_abc_impl"
            if not bookkeeping or isinstance(value, FunctionType):
                yield name, value

    def _of_object(self, thing: Any) -> Iterator[Any]:
        kind = type(thing)
        if thing is np.random.mtrand._rand:  # which every scipy distribution holds
            return
        if hasattr(kind, "cache_info"):
            yield thing.__wrapped__
            if thing.cache_info().currsize:
                self.unknown = f"{thing.__name__} has cached values of its own"
            return
        if kind.__module__.startswith("numba.") and hasattr(thing, "py_func"):
            yield thing.py_func
            return
        try:
            reduced = (thing.__name__, ()) if kind is np.ufunc else thing.__reduce_ex__(4)
        except Exception:
            self.unknown = f"it refers to a {kind.__name__}, whose state cannot be read"
            return
        if isinstance(reduced, str):  # a constant or a function of a compiled module
            yield reduced
            home = sys.modules.get(getattr(thing, "__module__", None) or "")
            yield home if isinstance(thing, BuiltinFunctionType) else None
            return
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(state, Mapping) and is_library(kind.__module__):
            derived = {n for n in state if isinstance(getattr(kind, n, None), cached_property)}
            state = {name: value for name, value in state.items() if name not in derived}
        yield kind, make, arguments, state, list(items or ()), list(pairs or ())


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_named_in_library(thing: Any) -> bool:
    """Whether this is a function or class that an installed module holds under its own name."""
    if not callable(thing) or not is_library(home := getattr(thing, "__module__", None)):
        return False
    named = getattr(sys.modules.get(str(home)), getattr(thing, "__name__", ""), None)
    return isinstance(thing, type) or named is thing


def _version(module: str) -> str:
    top = module.partition(".")[0]
    if top == "cpcal_helpers":
        return versions.edits("solver")
    return "" if top in sys.stdlib_module_names else _installed_version(top)


@cache
def _installed_version(top: str) -> str:
    if isinstance(stated := getattr(sys.modules.get(top), "__version__", None), str):
        return stated
    from importlib.metadata import packages_distributions, version

    return " ".join(map(version, sorted(set(packages_distributions().get(top, [])))))

"""List all that a user's function is made of: its code, and every value that it can reach.

The list is the same in any process, since it holds values and never addresses. The user's own
functions, classes and modules are opened, and those of a library count by their names.
"""

import copyreg
import dataclasses
import enum
import hashlib
import importlib.util
import logging
import os
import pickle
import random
import re
import sys
import threading
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import PurePath
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from dfbm.functionals.builtin import BuiltIn
from dfbm.functionals.bytecode import (
    OutsideUses,
    VariableRead,
    bytecode_hash,
    find_uses,
    source_hash,
    text_hash,
)
from dfbm.functionals.callables import DatasetFunction
from dfbm.functionals.libraries import (
    NUMBERS,
    UnidentifiableError,
    file_of,
    generator_state,
    is_importable,
    is_installed,
    is_library_class,
    is_output_stream,
    library_parts,
    package_of,
    public_name,
)
from dfbm.functionals.loops import Pathwise
from dfbm.functionals.sde import SDE

_PLAIN = (type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes)
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
# Like a file, these are no part of a function.
_SURROUNDINGS = (logging.Logger, type(os.environ), type(threading.Lock()), type(threading.RLock()))
_DYNAMIC_BUILTINS = ("eval", "exec", "globals", "__import__")
# Whatever function is mapped, these are not the user's own.
_FOUNDATIONS = {"dfbm", "numpy", "scipy", "pandas", "xarray", "numba", "dask"}
# SciPy's distributions hold their documentation, and the process's own random generator.
_IDLE_ATTRIBUTES = {"__doc__", "_random_state"}
_IDLE_CLASS_ATTRIBUTES = {"_abc_impl", "__repr__", "__annotate__", "__annotate_func__"}
_MAX_ITEMS = 10**6
_MAX_SHORT = 16  # items of a list of plain values that are listed one by one
_POSITION = re.compile(r"@\d+")
_PICKLE_PROTOCOL = 4


class Item(NamedTuple):
    """One fact about a function. A value may take several, which then share a label."""

    # Where it was found, as in "options.level" or "the code of payoff". "@2" is a position.
    label: str
    text: str
    portable: str | None  # what stands for `text` under any Python; None if nothing does
    number: str | None = None  # the value itself, if it is a number


@dataclasses.dataclass
class FunctionContents:
    """All that was found in a function."""

    items: list[Item] = dataclasses.field(default_factory=list)
    # The entries of dictionaries that it fills itself: a hash of each, by its label.
    cached: dict[str, str] = dataclasses.field(default_factory=dict)
    generators: set[str] = dataclasses.field(default_factory=set)  # the labels of random ones

    def without(self, labels: Collection[str]) -> list[Item]:
        """Return the items, but for those with these labels and what lies at positions in them."""
        exact = set(labels)
        inside = tuple(f"{label}@" for label in labels)
        return [i for i in self.items if i.label not in exact and not i.label.startswith(inside)]


def readable_label(label: str) -> str:
    """Return a label as a message gives it, without positions."""
    return _POSITION.sub("", label).removeprefix(".") or "the function"


def list_contents(function: object) -> FunctionContents:
    """Return the contents of any callable, or raise UnidentifiableError."""
    walk = _ContentsVisitor()
    try:
        walk.value(function, "")
    except RecursionError:
        raise UnidentifiableError("it reads objects that are nested too deeply") from None
    return walk.contents


class _ContentsVisitor:
    """Visits everything that a function can reach, in an order that is always the same."""

    def __init__(self) -> None:
        self.contents = FunctionContents()
        self._open: list[int] = []  # the ids of the values that are being visited
        # Each function, class and module is listed once. They are kept, so that no id is reused.
        self._definitions: dict[int, tuple[int, object]] = {}
        self._name_counts: Counter[str] = Counter()
        self._cache_attributes: set[str] = set()
        self._other_attributes: set[str] = set()
        self._own_package: str | None = None

    def _add(self, label: str, text: str, number: str | None = None) -> None:
        if len(self.contents.items) > _MAX_ITEMS:
            raise UnidentifiableError(
                f"it reads over {_MAX_ITEMS:,} objects, as in {readable_label(label)}. Keep data "
                "in NumPy arrays"
            )
        self.contents.items.append(Item(label, text, text, number))

    def _is_library(self, module_name: str | None, file: str | None) -> bool:
        """Return whether code is a library's. The mapped function's own package never is."""
        package = package_of(module_name)
        if package in _FOUNDATIONS:
            return True
        in_library = file is not None and is_installed(file)
        if package in sys.stdlib_module_names and package != "__main__":
            return in_library or file is None  # a user's file may have the name of one
        if self._own_package is None:
            self._own_package = package
        return in_library and package != self._own_package

    def _is_library_module(self, name: str | None) -> bool:
        return self._is_library(name, getattr(sys.modules.get(name or ""), "__file__", None))

    def _is_new(self, definition: object, label: str) -> bool:
        """Return whether a function, class or module is met for the first time."""
        if id(definition) in self._definitions:
            self._add(label, f"definition {self._definitions[id(definition)][0]}")
            return False
        self._definitions[id(definition)] = (len(self._definitions), definition)
        self._add(label, "a definition")
        return True

    def _unique(self, name: str) -> str:
        """Return a name for labels, which is numbered if another definition has it already."""
        self._name_counts[name] += 1
        count = self._name_counts[name]
        return name if count == 1 else f"{name} ({count})"

    def _hash_apart(self, value: object, label: str) -> str:
        """Return a hash of one value, without listing it."""
        walk = _ContentsVisitor()
        walk._own_package = self._own_package
        walk._open = self._open
        walk.value(value, label)
        return text_hash(repr([item.text for item in walk.contents.items]))

    # Values

    def value(self, value: Any, label: str) -> None:
        """List any value under a label."""
        if type(value) in _PLAIN or isinstance(value, np.number | np.bool_):
            number = str(value) if isinstance(value, NUMBERS) else None
            plain = value.item() if type(value) in (np.float64, np.int64, np.bool_) else value
            self._add(label, ascii(plain), number)
        elif isinstance(value, FunctionType):
            self._function(value, label)
        elif isinstance(value, type):
            self._class(value, label)
        elif isinstance(value, ModuleType):
            self._module(value, label, None)
        elif id(value) in self._open:
            self._add(label, f"a cycle of {len(self._open) - self._open.index(id(value))}")
        else:
            self._open.append(id(value))
            try:
                self._compound(value, label)
            finally:
                self._open.pop()

    def _compound(self, value: Any, label: str) -> None:
        if type(value) in (list, tuple):
            self._sequence(type(value).__name__, value, label)
        elif isinstance(value, set | frozenset):
            self._add(label, f"set {sorted(self._hash_apart(item, label) for item in value)}")
        elif type(value) in (dict, MappingProxyType):
            self._mapping(value, label)
        elif isinstance(value, np.ndarray | np.generic):
            self._array(value, label)
        elif isinstance(value, BuiltIn):
            self._add(label, value.label)
        elif isinstance(value, DatasetFunction | Pathwise):
            self._add(label, "pathwise" if isinstance(value, Pathwise) else "of a Dataset")
            self.value(value.function, label)
        elif isinstance(value, SDE):
            self._add(label, "an equation")
            self._attributes(value.arguments(), label)
        elif isinstance(value, MethodType):
            self._sequence("method", [value.__self__, value.__func__], label)
        elif isinstance(value, staticmethod | classmethod):
            self._sequence(type(value).__name__, [value.__func__], label)
        elif isinstance(value, property):
            self._sequence("property", [value.fget, value.fset], label)
        elif isinstance(value, enum.Enum):
            self._sequence("member", [type(value), value.name, value.value], label)
        elif isinstance(value, PurePath):
            self._add(label, f"path {value.as_posix()!a}")
        elif isinstance(value, _GENERATORS):
            self.contents.generators.add(label)
            self._add(label, self._hash_apart(generator_state(value), label))
        elif isinstance(value, _SURROUNDINGS) or is_output_stream(value):
            self._add(label, "surroundings")
        elif (parts := library_parts(value)) is not None:
            self._sequence("made of", parts, label)
        else:
            self._object(value, label)

    def _sequence(self, kind: str, values: Iterable[Any], label: str) -> None:
        values = list(values)
        if len(values) > _MAX_SHORT and all(type(value) in _PLAIN for value in values):
            self._add(label, f"{kind} {text_hash(ascii(values))}")
            return
        self._add(label, f"{kind} of {len(values)}")
        for position, value in enumerate(values):
            self.value(value, f"{label}@{position}")

    def _mapping(self, mapping: Mapping[Any, Any], label: str) -> None:
        """List a dictionary in its order, which a function may follow. Named entries get labels."""
        self._add(label, f"dictionary of {len(mapping)}")
        for position, (key, value) in enumerate(list(mapping.items())):
            is_named = isinstance(key, str) and key.isidentifier()
            entry = f"{label}[{key!r}]" if is_named else f"{label}@{position}"
            self.value(key, entry)
            self.value(value, entry)

    def _cache(self, cache: dict[Any, Any], label: str) -> None:
        """Note the entries of a cache apart from the rest, since which it has is an accident."""
        self._add(label, "a cache")
        for key, value in list(cache.items()):
            with suppress(UnidentifiableError):  # the code that made it has been listed
                entry = f"{label} #{self._hash_apart(key, label)[:16]}"
                self.contents.cached[entry] = self._hash_apart(value, label)[:16]

    def _array(self, array: Any, label: str) -> None:
        if isinstance(array, np.ma.MaskedArray):
            self._sequence("masked", [array.filled(), np.ma.getmaskarray(array)], label)
            return
        if hasattr(array, "__dict__") and not isinstance(array, np.memmap):  # a subclass
            self._class(type(array), label)
            self._attributes(vars(array), label)
        array = np.asarray(array)
        if array.dtype.hasobject:
            self._sequence(f"objects {array.shape}", array.ravel().tolist(), label)
        elif array.dtype.names:  # the gaps between its fields hold anything
            self._mapping({name: array[name] for name in array.dtype.names}, label)
        else:
            content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            digest = hashlib.sha256(content.data).hexdigest()
            self._add(label, f"array {array.dtype.str} {array.shape} {digest}")

    def _object(self, value: Any, label: str) -> None:
        """List an object by what pickle would keep of it."""
        self._class(type(value), label)
        reducer = copyreg.dispatch_table.get(type(value))
        try:
            reduced = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
            if isinstance(reduced, str) and not hasattr(value, "__wrapped__"):
                pickle.dumps(value)  # it fails if that name does not lead to the value
        except Exception as error:
            raise UnidentifiableError(
                f"{readable_label(label)} holds a {type(value).__name__}, whose value cannot be "
                f"read ({error}). Make that inside the function, or use the arrays that it gives"
            ) from error
        if isinstance(reduced, str):  # pickle would keep only its name
            if hasattr(value, "__wrapped__"):
                self._sequence("wrapping", [value.__wrapped__], label)
                return
            self._add(label, public_name(value) if hasattr(value, "__name__") else reduced)
            if not self._is_library_module(type(value).__module__):
                self._attributes(getattr(value, "__dict__", {}), label)
            return
        padded: list[Any] = [*reduced, None, None, None]
        make, arguments, state, items, entries = padded[:5]
        self._sequence("made by", [make, *arguments], label)
        parts = state if type(state) is tuple else [state]  # with slots, there are two
        for position, part in enumerate(parts, start=1 + len(arguments)):
            if type(part) is dict and all(isinstance(name, str) for name in part):
                self._attributes(part, label)
            elif part is not None:
                self.value(part, f"{label}@{position}")
        if items is not None:
            self._sequence("items", items, f"{label}[…]")
        if entries is not None:
            self._mapping(dict(entries), label)

    def _attributes(self, attributes: Mapping[str, Any], label: str) -> None:
        for name in sorted(attributes.keys() - _IDLE_ATTRIBUTES):
            is_cache = name in self._cache_attributes and name not in self._other_attributes
            self._named(name, attributes[name], f"{label}.{name}", is_cache=is_cache)

    def _named(self, name: str, value: Any, label: str, *, is_cache: bool = False) -> None:
        self._add(label, f"name {name}")
        if is_cache and isinstance(value, dict):
            self._cache(value, label)
        else:
            self.value(value, label)

    # Definitions

    def _function(self, function: FunctionType, label: str) -> None:
        code = function.__code__
        module_name = function.__globals__.get("__name__")  # `wraps` changes `__module__`
        is_library = self._is_library(module_name, code.co_filename)
        if is_library and is_importable(function):
            self._add(label, public_name(function))
            return
        if not self._is_new(function, label):
            return
        name = self._unique(code.co_name)
        # What the mapped function itself reads goes by its bare name.
        prefix = f"{name}'s " if label else ""
        cells = {}
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is empty
                cells[variable] = cell.cell_contents

        if is_library:  # such as a decorator's wrapper, which holds the user's function
            self._add(label, f"{package_of(module_name)} {code.co_qualname}")
            for variable in sorted(cells):
                self._named(variable, cells[variable], prefix + variable)
        else:
            item = Item(f"the code of {name}", bytecode_hash(code), source_hash(code))
            self.contents.items.append(item)
            self._uses(function, find_uses(code), cells, prefix)

        positional = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False))
        for parameter, default in sorted((defaults | (function.__kwdefaults__ or {})).items()):
            self._named(parameter, default, f"{prefix}default {parameter}")
        attributes = {key: value for key, value in vars(function).items() if not _is_dunder(key)}
        self._attributes(attributes, name)

    def _uses(
        self, function: FunctionType, uses: OutsideUses, cells: dict[str, Any], prefix: str
    ) -> None:
        """List the values that a user's function reads, and the user's modules that it imports."""
        self._cache_attributes |= uses.cache_attributes
        self._other_attributes |= uses.other_attributes
        for read in uses.reads:
            scope = function.__globals__ if read.is_global else cells
            if read.name in scope:
                value, reached = self._follow(scope[read.name], read)
                is_cache = reached == read and read in uses.caches
                self._named(str(reached), value, prefix + str(reached), is_cache=is_cache)
            elif read.name in _DYNAMIC_BUILTINS:
                raise UnidentifiableError(
                    f"{function.__name__} calls {read.name}, so its code does not show what it "
                    "reads. Name those values in the code, or pass them with functools.partial"
                )
        for name, dots in uses.imports:
            with suppress(ImportError):
                package = function.__globals__.get("__package__")
                absolute = importlib.util.resolve_name("." * dots + name, package)
                # One that is not loaded yet is imported only on some paths, but counts as much.
                if not self._is_library(absolute, file_of(package_of(absolute))):
                    self._module(importlib.import_module(absolute), prefix + absolute, uses.names)

    def _follow(self, value: Any, read: VariableRead) -> tuple[Any, VariableRead]:
        """Return the part of a value that is read, and how it was reached.

        So a function that reads `options.level` does not depend on `options.samples`.
        """
        for count, access in enumerate(read.accesses):
            reached = read._replace(accesses=read.accesses[:count])
            if isinstance(value, (np.ndarray, *_GENERATORS, *_SURROUNDINGS)):
                return value, reached
            if not access.is_attribute and not isinstance(value, Mapping | list | tuple):
                return value, reached
            try:
                part = getattr(value, access.key) if access.is_attribute else value[access.key]
            except Exception:
                return value, reached
            if isinstance(value, ModuleType):
                if callable(part) and self._is_library_module(value.__name__):
                    return value, reached  # the code names it
            elif callable(part) and getattr(part, "__self__", None) is value:
                return value, reached  # a method may read any of it
            value = part
        return value, read

    def _class(self, cls: type, label: str) -> None:
        if self._is_library_module(cls.__module__) and is_library_class(cls):
            self._add(label, public_name(cls))
            return
        if not self._is_new(cls, label):
            return
        name = self._unique(cls.__name__)
        self._sequence(f"class {cls.__name__}", cls.__bases__, name)
        members = {key: value for key, value in vars(cls).items() if _is_behaviour(cls, key, value)}
        if dataclasses.is_dataclass(cls):
            members["__init__ takes"] = [
                (field.name, field.default_factory)
                for field in dataclasses.fields(cls)
                if callable(field.default_factory)
            ]
        # The methods come first, since they show which attributes are caches.
        methods = {key: value for key, value in members.items() if isinstance(value, FunctionType)}
        self._attributes(methods, name)
        self._attributes({key: members[key] for key in members.keys() - methods.keys()}, name)

    def _module(self, module: ModuleType, label: str, names: set[str] | None) -> None:
        """List a user's module: the attributes that have these names, or else all."""
        if self._is_library(module.__name__, getattr(module, "__file__", None)):
            self._add(label, f"module {module.__name__}")
            return
        if names is None and not self._is_new(module, label):
            return
        for name, value in sorted(vars(module).items()):
            if not _is_dunder(name) and (names is None or name in names):
                self._named(name, value, f"{label}.{name}")


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _is_behaviour(cls: type, name: str, value: Any) -> bool:
    """Return whether a class's attribute is the user's work, rather than Python's bookkeeping."""
    if name in _IDLE_CLASS_ATTRIBUTES or type(value).__name__.endswith("_descriptor"):
        return False
    if issubclass(cls, enum.Enum) and name.startswith("_") and name.endswith("_"):
        return name == "_member_map_"
    function = getattr(value, "__func__", value)
    if not isinstance(function, FunctionType):
        is_method = callable(value) or hasattr(value, "__get__")
        return (is_method or not _is_dunder(name)) and type(value).__name__ != "_tuplegetter"
    # dataclass and namedtuple generate methods, which differ from one Python to the next.
    module_name = function.__globals__.get("__name__") or ""
    return not (
        function.__code__.co_qualname.startswith("__create_fn__")
        or module_name.startswith("namedtuple_")
        or module_name in ("collections", "dataclasses")
    )

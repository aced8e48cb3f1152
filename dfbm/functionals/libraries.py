"""Which code is a library's, and what the objects of some well-known libraries stand for.

Most objects are what pickle would keep of them. The pickles of those that are handled here hold
caches, addresses, or only a name.
"""

import importlib.util
import inspect
import io
import random
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import PurePath
from types import FunctionType
from typing import Any

import numpy as np

NUMBERS = (type(None), bool, int, float, np.bool_, np.integer, np.floating)
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_MAX_LAZY_BYTES = 2**30


class UnidentifiableError(ValueError):
    """A function depends on something by which it cannot be told from another."""


def package_of(module_name: str | None) -> str:
    """Return the top-level package of a module."""
    return (module_name or "").partition(".")[0]


def public_name(value: Any) -> str:
    """Name a library's object, without the private modules that move from release to release."""
    modules = (getattr(value, "__module__", None) or "").split(".")
    public = [name for name in modules[1:] if not name.startswith("_")]
    name = getattr(value, "__qualname__", None) or value.__name__
    return ".".join([modules[0].lstrip("_"), *public, name])


def is_installed(file: str) -> bool:
    """Return whether a file belongs to Python itself or to an installed package."""
    path = PurePath(file)
    return (
        file.startswith("<frozen ")
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or not _LIBRARY_FOLDERS.isdisjoint(path.parts)
    )


def is_users_code(module_name: str | None, file: str | None) -> bool:
    """Return whether code is the user's own: no part of Python, of dfbm or of another library."""
    return file is not None and not is_installed(file) and package_of(module_name) != "dfbm"


def _is_instance(value: object, module_name: str, *classes: str) -> bool:
    """Return whether a value is of one of these classes, without importing their module."""
    module = sys.modules.get(module_name)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def file_of(package: str) -> str | None:
    """Return the file or the folder of a top-level module, without importing it."""
    if package in sys.modules:
        return getattr(sys.modules[package], "__file__", None)
    spec = importlib.util.find_spec(package)
    if spec is None:
        raise ImportError(package)
    return spec.origin if spec.has_location else None


def is_importable(function: FunctionType) -> bool:
    """Return whether a function is what its module and name lead to, so that those say it all."""
    owner: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        owner = getattr(owner, name, None)
    defined_in = function.__globals__.get("__name__")
    wraps_another = package_of(function.__module__) != package_of(defined_in)
    return getattr(owner, "__func__", owner) is function and not wraps_another


def is_library_class(cls: type) -> bool:
    """Return False for a class that a user made by calling `type` or `make_dataclass`."""
    if cls.__module__ not in ("builtins", "types", "abc"):
        return True
    methods = (value for value in vars(cls).values() if isinstance(value, FunctionType))
    return all(is_installed(method.__code__.co_filename) for method in methods)


def library_parts(value: Any) -> list[Any] | None:
    """Return what an object of a well-known library stands for, or None for any other."""
    if _is_instance(value, "xarray", "Variable"):
        return [value.dims, value.data if value.chunks else value.values, value.attrs]
    if _is_instance(value, "xarray", "DataArray"):
        return [value.name, value.variable, _sorted_variables(value.coords)]
    if _is_instance(value, "xarray", "Dataset"):
        return [_sorted_variables(value.coords), _sorted_variables(value), value.attrs]
    if _is_instance(value, "xarray", "Coordinates"):
        return [_sorted_variables(value)]
    if _is_instance(value, "pandas", "Index"):
        return [list(value.names), value.to_numpy()]
    if _is_instance(value, "pandas", "Series"):
        return [value.name, value.index, value.to_numpy()]
    if _is_instance(value, "pandas", "DataFrame"):
        return [value.index, value.columns, *(column.to_numpy() for _, column in value.items())]
    if _is_instance(value, "dask.array", "Array"):
        if not value.nbytes <= _MAX_LAZY_BYTES:
            raise UnidentifiableError(
                f"it reads a lazy array of shape {value.shape}, which is too large to compare. "
                "Select the part that is needed"
            )
        return [value.compute()]
    if hasattr(type(value), "__dlpack__") and hasattr(type(value), "detach"):  # PyTorch's tensors
        return [value.detach().cpu().numpy()]
    if isinstance(value, np.vectorize):
        return [value.pyfunc, value.otypes, value.excluded, value.signature]
    package = package_of(type(value).__module__)
    if package == "functools" and hasattr(value, "attrname"):  # a cached_property
        return [value.func]
    if package in ("numba", "functools") and hasattr(value, "__wrapped__"):
        _require_current(value)
        options = getattr(value, "targetoptions", {})
        return [value.__wrapped__, options.get("fastmath"), options.get("error_model")]
    return None


def _sorted_variables(arrays: Any) -> dict[str, Any]:
    return {str(name): arrays[name].variable for name in sorted(arrays, key=str)}


def _require_current(dispatcher: Any) -> None:
    """Refuse a function that Numba compiled with other values than its code now reads."""
    function = dispatcher.__wrapped__
    for name, value in _compiled_variables(dispatcher):
        captured = inspect.getclosurevars(function).nonlocals
        current = captured.get(name, function.__globals__.get(name, value))
        if isinstance(value, np.ndarray):
            has_changed = current is not value and not np.array_equal(current, value)
        else:
            has_changed = isinstance(value, NUMBERS) and repr(current) != repr(value)
        if has_changed:
            raise UnidentifiableError(
                f"Numba compiled {function.__name__} when {name} was {value}, and keeps that "
                "value although it has changed. Define the function again"
            )


def _compiled_variables(dispatcher: Any) -> Iterator[tuple[str, Any]]:
    """Yield the global and captured variables that Numba has built into a function's code."""
    dispatcher = getattr(dispatcher, "_dispatcher", dispatcher)  # that of `numba.vectorize`
    for compiled in getattr(dispatcher, "overloads", {}).values():
        blocks = getattr(compiled.type_annotation, "blocks", {})  # none, if it came from the disk
        for statement in (statement for block in blocks.values() for statement in block.body):
            variable: Any = getattr(statement, "value", None)
            if type(variable).__name__ in ("Global", "FreeVar"):
                yield variable.name, variable.value


def generator_state(generator: Any) -> Any:
    """Return the state of a random generator of Python's or NumPy's."""
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return getattr(generator, "bit_generator", generator).state


def is_output_stream(value: object) -> bool:
    """Return whether this is a file that is only written, such as a log."""
    is_standard = value is sys.stdout or value is sys.stderr
    return is_standard or (
        isinstance(value, io.IOBase) and not value.closed and not value.readable()
    )

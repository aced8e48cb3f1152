"""A snapshot of a user's function, with all that it reads, from which Numba compiles it.

Numba builds the values of global and captured variables into the machine code, and never looks at
them again. So a function is not compiled itself. It is copied, with the values that those variables
have now, and pickled. The bytes can travel to any worker, and are the key to the compiled code:
they change when a variable does. Each of the user's functions in them unpickles as one that Numba
compiles, so helpers need no decorator.
"""

import inspect
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numba
from numba.extending import is_jitted

from dfbm.functionals.libraries import is_users_code, package_of
from dfbm.functionals.variables import names_in

# An index out of range is an error, and a division by zero gives what it does in NumPy.
OPTIONS = {"nogil": True, "boundscheck": True, "error_model": "numpy"}
_KEPT_OPTIONS = ("fastmath", "error_model")  # of a function that the user has given to Numba


def snapshot(function: Any) -> bytes:
    """Return bytes that unpickle as a Numba function, which takes every argument by position."""
    copier = _Copier(package_of(python_function(function).__module__))
    return bytes(cloudpickle.dumps(copier.function(function, by_position=True)))


def python_function(function: Any) -> Any:
    """Return the Python function behind one that Numba or `pathwise` has wrapped."""
    while not isinstance(function, FunctionType) and hasattr(function, "py_func"):
        function = function.py_func
    return function


@dataclass(eq=False)
class _ToCompile:
    """A function that unpickles as Numba's dispatcher of it."""

    function: FunctionType
    options: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _dispatcher, (self.function, self.function.__code__.co_filename, self.options)


def _in_file(code: CodeType, file: str) -> CodeType:
    """Return code, with any that is nested in it, as coming from this file."""
    constants = [
        _in_file(each, file) if isinstance(each, CodeType) else each for each in code.co_consts
    ]
    return code.replace(co_filename=file, co_consts=tuple(constants))


def _dispatcher(function: FunctionType, file: str, options: dict[str, Any]) -> Any:
    function.__code__ = _in_file(function.__code__, file)  # which cloudpickle may have forgotten
    return numba.njit(**options)(function)


class _Copier:
    """Copies functions and the user's modules, each with only the variables that are used."""

    def __init__(self, package: str) -> None:
        self._package = package  # of the first function. It is the user's, even if it is installed
        self._functions: dict[FunctionType, _ToCompile] = {}
        self._open_modules: set[ModuleType] = set()

    def function(self, wrapped: Any, *, by_position: bool = False) -> _ToCompile:
        function = python_function(wrapped)
        if function in self._functions:
            return self._functions[function]
        code = function.__code__
        if by_position:
            count = code.co_argcount + code.co_kwonlyargcount
            code = code.replace(co_argcount=count, co_kwonlyargcount=0)
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, {"__name__": function.__module__}, closure=cells)
        if not code.co_kwonlyargcount and code.co_argcount == function.__code__.co_argcount:
            copy.__defaults__ = function.__defaults__
        options = dict(OPTIONS)
        if is_jitted(wrapped):
            given = wrapped.targetoptions
            options |= {key: given[key] for key in _KEPT_OPTIONS if key in given}
            options["locals"] = wrapped.locals
        # It is listed before its variables are copied, since one of them may be the function.
        self._functions[function] = _ToCompile(copy, options)
        names = names_in(code)
        copy.__globals__.update(self._variables(function.__globals__, names))
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._value(original.cell_contents, names)
        return self._functions[function]

    def _variables(self, namespace: dict[str, Any], names: list[str]) -> dict[str, Any]:
        return {name: self._value(namespace[name], names) for name in names if name in namespace}

    def _value(self, value: Any, names: list[str]) -> Any:
        if isinstance(value, ModuleType):
            return self._module(value, names)
        function = python_function(value)
        if not inspect.isfunction(function):
            return value
        is_users_own = self._is_users(function.__module__, function.__code__.co_filename)
        return self.function(value) if is_users_own else value

    def _is_users(self, module_name: str, file: str | None) -> bool:
        return package_of(module_name) == self._package or is_users_code(module_name, file)

    def _module(self, module: ModuleType, names: list[str]) -> ModuleType:
        """Return a library as it is. Of a user's module, return a copy that pickles by value."""
        is_users_own = self._is_users(module.__name__, vars(module).get("__file__"))
        if module in self._open_modules or not is_users_own:
            return module
        self._open_modules.add(module)
        copy = ModuleType(f"copy of {module.__name__}")
        vars(copy).update(self._variables(vars(module), names))
        self._open_modules.remove(module)
        return copy

"""Fix the variables that a user's function of a Dataset reads, for work that is done later.

Python looks up global and captured variables when a function is called. Lazy results that were made
in a loop over a threshold would so all see its last value. A copy of the function with variables of
its own does not. The objects that they refer to are shared, and not copied.
"""

import dis
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any, Self

import cloudpickle

from dfbm.functionals.libraries import is_importable, is_users_code


@dataclass(frozen=True, eq=False)
class FixedFunction:
    """A function with its variables as they were. Unlike a lambda, it can be pickled."""

    original: Callable[[Any], Any]
    copy: Callable[[Any], Any]

    @classmethod
    def from_function(cls, function: Callable[[Any], Any]) -> Self:
        """Fix a function's variables, unless it assigns to one and so needs the real ones."""
        copies: dict[FunctionType, FunctionType] = {}
        copy = _copy(function, copies)
        keeps_state = any(_assigns_outside(original.__code__) for original in copies)
        return cls(function, function if keeps_state else copy)

    def __call__(self, data: Any) -> Any:
        return self.copy(data)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker imports what it can, since a module's variables may be large or unpicklable.
        function = self.original if _is_in_a_module(self.original) else self.copy
        return reduce_with_cloudpickle(FixedFunction, function, function)


def reduce_with_cloudpickle(cls: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
    """Return the `__reduce__` of an object that is made from functions of the user's.

    Pickle looks for a function under its name, which a lambda lacks and a decorator has taken.
    """
    return _unpickle, (cls, cloudpickle.dumps(arguments))


def _unpickle(cls: Callable[..., Any], arguments: bytes) -> Any:
    return cls(*pickle.loads(arguments))


def _is_in_a_module(function: object) -> bool:
    """Return whether another process can import this function by its name."""
    if isinstance(function, partial):
        return _is_in_a_module(function.func)
    if not isinstance(function, FunctionType) or function.__module__ == "__main__":
        return False
    return is_importable(function)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of every function and comprehension within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def names_in(code: CodeType) -> list[str]:
    """Return the names of the globals and attributes that some code uses, nested code included."""
    return [name for part in nested_code(code) for name in part.co_names]


def _assigns_outside(code: CodeType) -> bool:
    """Return whether code assigns to a variable that is global, or that it has captured."""
    for part in nested_code(code):
        for instruction in dis.get_instructions(part):
            is_captured = instruction.argval in code.co_freevars
            if instruction.opname == "STORE_GLOBAL":
                return True
            if instruction.opname == "STORE_DEREF" and is_captured:
                return True
    return False


def _copy(value: Any, copies: dict[FunctionType, FunctionType]) -> Any:
    """Return a copy of a user's function, which calls copies of their others. Leave all else."""
    if type(value) is partial:
        return partial(_copy(value.func, copies), *value.args, **value.keywords)
    if not isinstance(value, FunctionType):
        return value
    if value in copies:
        return copies[value]
    code = value.__code__
    if not is_users_code(value.__globals__.get("__name__"), code.co_filename):
        return value

    cells = tuple(CellType() for _ in code.co_freevars)
    copy = FunctionType(code, dict(value.__globals__), value.__name__, value.__defaults__, cells)
    copy.__kwdefaults__ = value.__kwdefaults__
    copy.__dict__ = value.__dict__
    # It is listed before its variables are copied, since one of them may be the function.
    copies[value] = copy
    for name in value.__globals__.keys() & names_in(code):
        copy.__globals__[name] = _copy(value.__globals__[name], copies)
    for cell, original in zip(cells, value.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            cell.cell_contents = _copy(original.cell_contents, copies)
    return copy

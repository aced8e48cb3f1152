"""The drift or the diffusion of an equation: as a user gives it, and as bytes that can travel."""

import inspect
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import cloudpickle

from dfbm.model.arguments import check_array

_NAMES_OF_X = ("x", "y", "state")


class _Call(NamedTuple):
    """A function, with the arguments that it takes beside t and x."""

    function: Any
    before: tuple[Any, ...]  # from a `functools.partial`
    after: tuple[Any, ...]  # from its keywords, or the function's defaults
    is_x_first: bool  # its parameters are named as in (x, t)

    @classmethod
    def from_callable(cls, name: str, given: Callable[..., Any]) -> Self:
        """Return how to call the argument `name`, or refuse it if it does not take (t, x)."""
        bound = given if isinstance(given, partial) else partial(given)
        plain = getattr(bound.func, "py_func", bound.func)
        form = f"{name} must be a number, an array, or a Python function of (t, x)"
        if not inspect.isfunction(plain):
            raise TypeError(f"{form} such as `lambda t, x: -x`, got {given!r}")
        signature = inspect.signature(plain, follow_wrapped=False)
        try:
            arguments = signature.bind(*bound.args, None, None, **bound.keywords)
        except TypeError as error:
            raise TypeError(f"{form}, but it takes {signature}: {error}") from None
        if plain.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
            raise TypeError(f"{form} that names its parameters, but it takes {signature}")
        arguments.apply_defaults()
        first = len(bound.args)
        names = list(signature.parameters)[first : first + 2]
        if names[0].lower() in _NAMES_OF_X and names[1] != "t":
            raise TypeError(f"{form}, with the time first, but it takes {signature}")
        values = tuple(arguments.arguments.values())
        return cls(
            function=bound.func,
            before=values[:first],
            after=values[first + 2 :],
            is_x_first=names[1] == "t",
        )


def check_coefficient(name: str, given: Any) -> Any:
    """Return a function of (t, x) as it is, and a constant as a float or as lists of them."""
    if callable(given):
        _Call.from_callable(name, given)
        return given
    return check_array(name, given).tolist()


class Coefficient(NamedTuple):
    """A drift or a diffusion, with the values that its variables had at one moment."""

    name: str
    function: bytes  # its snapshot; empty for a constant
    constants: bytes  # the pickled constant; or the function's other arguments, (before, after)
    is_x_first: bool = False

    @classmethod
    def freeze(cls, name: str, checked: Any) -> Self:
        """Return the coefficient for what `check_coefficient` gave."""
        from dfbm.functionals.snapshot import snapshot

        if not callable(checked):
            return cls(name, b"", pickle.dumps(checked))
        call = _Call.from_callable(name, checked)
        try:
            constants = cloudpickle.dumps((call.before, call.after))
            return cls(name, snapshot(call.function), constants, call.is_x_first)
        except (TypeError, ValueError, pickle.PicklingError) as error:
            raise TypeError(
                f"Numba cannot compile the {name}, which reads a variable that is no number, array "
                f"or function: {error}"
            ) from None

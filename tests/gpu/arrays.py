"""An array that stands in for CuPy's. Like that, it never passes for a NumPy array unasked."""

from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# What the tests may watch: the current GPU, and the bytes that have been copied from any.
state = SimpleNamespace(current=0, fetched=0)


def wrap(value):
    """Return NumPy's results as CuPy would give them: a number too is an array."""
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))
    if type(value) in (tuple, list):
        return type(value)(map(wrap, value))
    return value


def unwrap(value, *, strict=True):
    """Return an argument for NumPy. If `strict`, it may not be a host's array."""
    if isinstance(value, ndarray):
        return value.values_for_numpy
    if isinstance(value, np.ndarray) and strict:
        raise TypeError("an array of the host is mixed with one of the GPU")
    if type(value) in (tuple, list):
        return type(value)(unwrap(item, strict=strict) for item in value)
    if type(value) is dict:
        return {key: unwrap(item, strict=strict) for key, item in value.items()}
    return value


class ndarray(NDArrayOperatorsMixin):
    __module__ = "cupy"

    def __init__(self, values):
        self.values_for_numpy = values
        self.device = SimpleNamespace(id=state.current)

    @property
    def data(self):
        return SimpleNamespace(ptr=self.values_for_numpy.ctypes.data)

    def get(self):
        state.fetched += self.nbytes
        return self.values_for_numpy.copy()

    def set(self, values):
        self.values_for_numpy[...] = values

    def __array__(self, *arguments, **keywords):
        raise TypeError("an array of the GPU is taken for one of the host")

    def __deepcopy__(self, memo):
        return self.copy()

    def __reduce__(self):
        raise TypeError("an array of the GPU is sent to another process")

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        assert getattr(np, ufunc.__name__, None) is ufunc, "CuPy takes only NumPy's own ufuncs"
        return wrap(getattr(ufunc, method)(*unwrap(inputs), **unwrap(keywords)))

    def __array_function__(self, function, types, arguments, keywords):
        assert "device" not in keywords, "NumPy passes this on with like=, and CuPy refuses it"
        return wrap(function(*unwrap(arguments), **unwrap(keywords)))

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        member = getattr(self.values_for_numpy, name)
        if not callable(member):
            return wrap(member)
        if name in ("tolist", "item"):
            state.fetched += self.nbytes
            return member
        return lambda *arguments, **keywords: wrap(member(*unwrap(arguments), **unwrap(keywords)))

    def __getitem__(self, index):
        return wrap(self.values_for_numpy[unwrap(index, strict=False)])

    def __setitem__(self, index, value):
        self.values_for_numpy[unwrap(index, strict=False)] = unwrap(value)

    def __len__(self):
        return len(self.values_for_numpy)

    def __bool__(self):
        return bool(self.values_for_numpy)

    def __int__(self):
        return int(self.values_for_numpy)

    def __float__(self):
        return float(self.values_for_numpy)

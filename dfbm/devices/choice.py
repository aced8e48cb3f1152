"""From the argument `device`, or from an array, to its `Device`; and the way back to the host."""

import dataclasses
import os
import re
import threading
from importlib import import_module
from typing import Any, TypeVar

from dfbm.devices.card import Card
from dfbm.devices.device import CPU, Device
from dfbm.devices.gpu import Gpu
from dfbm.model.formatting import counted

CUDA = "cuda"  # the name of whichever GPU is current
INSTALL = "install dfbm with its gpu extra, as by pip install '.[gpu]' in a clone"

_Value = TypeVar("_Value")

_opening = threading.Lock()
_gpus: dict[int, Gpu] = {}  # that this process has opened, by their numbers


def name_of_gpu(device: object) -> str | None:
    """Return the name of the GPU that the argument `device` asks for, or None for the CPU.

    PyTorch's devices are known by their text.
    """
    name = str(device)
    if device is None or name == "cpu":
        return None
    if not re.fullmatch(rf"{CUDA}(:[0-9]+)?", name):
        error = ValueError if isinstance(device, str) else TypeError
        raise error(f"device must be 'cpu', 'cuda' or a GPU such as 'cuda:1', got {device!r}")
    return name


def _first_line(error: Exception) -> str:
    lines = [line.strip(" =") for line in str(error).splitlines()]
    return next(filter(None, lines), type(error).__name__)


def _import_cupy() -> Any:
    try:
        return import_module("cupy")
    except ImportError as error:
        if error.name == "cupy":
            raise ValueError(f"device 'cuda' needs CuPy: {INSTALL}") from None
        raise ValueError(f"device 'cuda' needs CuPy, which fails: {_first_line(error)}") from None


def count_gpus() -> int:
    """Return the number of GPUs that this process can use, or refuse if there is none."""
    runtime = _import_cupy().cuda.runtime
    try:
        return int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        raise ValueError(
            f"device 'cuda' needs an NVIDIA GPU and its driver, and none can be used here "
            f"({_first_line(error)})"
        ) from None


def gpu_identities() -> list[str]:
    """Return a name for each GPU, in their order here. It is the same in every process."""
    cupy = _import_cupy()
    return [str(cupy.cuda.Device(number).pci_bus_id) for number in range(count_gpus())]


def _gpu_with_number(number: int) -> Gpu:
    with _opening:
        if number not in _gpus:
            _gpus[number] = Gpu(Card(_import_cupy(), number))
        return _gpus[number]


def open_gpu(name: str) -> Gpu:
    """Return the GPU of a name from `name_of_gpu`, or refuse if this process cannot use it."""
    if any(gpu.card.process != os.getpid() for gpu in list(_gpus.values())):
        raise ValueError(
            "a process that is forked from one that uses a GPU cannot use any: draw in the first "
            "process, as with DataLoader(num_workers=0)"
        )
    count = count_gpus()
    if name == CUDA:
        return _gpu_with_number(_import_cupy().cuda.runtime.getDevice())
    number = int(name.partition(":")[2])
    if number >= count:
        raise ValueError(
            f"there is no device {name!r}: this process sees {counted(count, 'GPU')}, "
            "numbered from 0"
        )
    return _gpu_with_number(number)


def is_on_gpu(value: object) -> bool:
    """Return whether a value is one of CuPy's arrays."""
    return type(value).__module__ == "cupy"


def device_of(array: Any) -> Device:
    """Return the device that holds an array."""
    return _gpu_with_number(array.device.id) if is_on_gpu(array) else CPU


def to_host(value: _Value) -> _Value:
    """Return a value with a NumPy array in the place of each of CuPy's.

    Those may lie within lists, tuples, dicts and dataclasses. What holds none is returned itself.
    """
    whole: Any = value
    if is_on_gpu(whole):
        whole = whole.get()
    elif isinstance(whole, list | tuple):
        if changes := _on_host(dict(enumerate(whole))):
            items = [changes.get(index, item) for index, item in enumerate(whole)]
            whole = getattr(whole, "_make", type(whole))(items)  # a named tuple has `_make`
    elif isinstance(whole, dict):
        if changes := _on_host(whole):
            whole = whole | changes
    elif dataclasses.is_dataclass(whole) and not isinstance(whole, type):
        fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
        if changes := _on_host(fields):
            whole = dataclasses.replace(whole, **changes)
    result: _Value = whole
    return result


def _on_host(parts: dict[Any, Any]) -> dict[Any, Any]:
    """Return the host's form of those parts that hold an array on a GPU."""
    moved = {key: to_host(part) for key, part in parts.items()}
    return {key: part for key, part in moved.items() if part is not parts[key]}

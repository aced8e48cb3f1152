"""Send a user's object to workers that may not be able to import its class."""

import pickle
import sys
import threading
from contextlib import suppress
from typing import Any

_registry = threading.Lock()  # cloudpickle's list of modules is one for the whole process


def packed(value: Any) -> tuple[bytes, bytes]:
    """As usual, which takes a notebook's class whole; and with the code of its module too."""
    import cloudpickle

    with _registry:
        usual = whole = cloudpickle.dumps(value)
        module = sys.modules.get(type(value).__module__)
        own = module and module.__name__.partition(".")[0] not in ("__main__", "builtins", "dfbm")
        if module and own and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            with suppress(Exception):  # its globals may hold anything
                whole = cloudpickle.dumps(value)
            cloudpickle.unregister_pickle_by_value(module)
    return usual, whole


def unpacked(usual: bytes, whole: bytes) -> Any:
    try:
        return pickle.loads(usual)
    except (ImportError, AttributeError):
        return pickle.loads(whole)

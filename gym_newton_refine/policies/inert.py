"""Read a pickle's data without importing or calling anything that it names."""

import collections
import importlib
import io
import pickle
from typing import Any, ClassVar

import numpy as np

_NUMPY_CORE = "numpy._core" if int(np.__version__.split(".")[0]) >= 2 else "numpy.core"

# The only things a pickle may call: they build arrays, tensors and containers.
_BUILDERS = {
    "numpy": ("ndarray", "dtype"),
    f"{_NUMPY_CORE}.multiarray": ("_reconstruct", "scalar"),
    f"{_NUMPY_CORE}.numeric": ("_frombuffer",),
    "torch._utils": ("_rebuild_tensor_v2",),
    "collections": (collections.OrderedDict.__name__,),
    "_codecs": ("encode",),
}


class Inert:
    """Stands in for any other class or function, and keeps the attributes it is given."""

    origin: ClassVar[tuple[str, str]]  # the module and name that the pickle asked for

    def __new__(cls, *args: Any, **kwargs: Any) -> "Inert":
        return super().__new__(cls)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            self.__dict__.update(state)

    def _ignore(self, *args: Any, **kwargs: Any) -> None:
        pass

    __call__ = __setitem__ = append = extend = _ignore


class Unpickler(pickle.Unpickler):
    """With `load`, this module is what `torch.load` expects as a `pickle_module`."""

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy._core", "numpy.core").replace("numpy.core", _NUMPY_CORE)
        if name in _BUILDERS.get(module, ()):
            return getattr(importlib.import_module(module), name)
        return type(name, (Inert,), {"origin": (module, name)})


def load(file: Any, **options: Any) -> Any:
    return Unpickler(file, **options).load()


def loads(data: bytes) -> Any:
    return load(io.BytesIO(data))

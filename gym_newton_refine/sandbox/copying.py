"""Copy an environment together with its code.

Each of the user's functions is rebuilt on a private namespace, and each class on those functions.
So the copy runs at full speed, and what it assigns, draws or prints stays with it.
"""

import builtins
import collections
import contextlib
import copy
import enum
import functools
import gc
import io
import random
import sys
import threading
import types
import weakref
from collections.abc import Callable, Collection, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.sandbox import stand_ins
from gym_newton_refine.sandbox.noise import GENERATORS, Distribution, Noise, Stream
from gym_newton_refine.sandbox.stand_ins import SILENT, Kind, Tripwire, kind_of, package_of

_IMMUTABLE = (
    *(type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype, enum.Enum),
    *(type(...), type(NotImplemented), types.CodeType, stand_ins.Silent, Tripwire),
    *(Stream, Distribution),  # which only the copy of a copy meets
)
_CALLABLES = (types.FunctionType, types.BuiltinFunctionType, np.ufunc)
_LAYOUT = ("__dict__", "__weakref__", "_abc_impl", "__del__", "__orig_bases__", "__copy_of__")
_DICT_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_COMPILED = 1 << 8  # the flag of a class that Python code did not make, and so cannot change


NOT_KNOWN = object()


class Sandbox:
    """A private copy of a bare environment.

    Args:
        shared: More modules that only compute.
        copier: Is asked first for each copy, and knows a library's objects. For any others it
            gives `NOT_KNOWN`.

    Attributes:
        env: The copy, which never renders.
        noise: What it draws from.
        namespaces: The private globals of each of the user's modules, by name.
        packages: Those that the environment or its code refers to.
        made: Each original with its copy, for whoever wants to keep the two alike.
    """

    def __init__(
        self,
        env: Any,
        shared: Collection[str] = (),
        copier: Callable[["Sandbox", Any], Any] = lambda sandbox, value: NOT_KNOWN,
        noise: Noise | None = None,
    ) -> None:
        self.noise, self.namespaces = noise or Noise(), dict[str, dict[str, Any]]()
        self.packages, self.made = set[str](), list[tuple[Any, Any]]()
        self._shared, self._copier = shared, copier
        self._copies: dict[int, tuple[Any, Any]] = {}  # with the original, to keep its id taken
        self._modules: dict[int, types.ModuleType] = {}
        self._builtins = vars(builtins) | {
            "print": SILENT,
            "open": stand_ins.private_open,
            "input": Tripwire("the keyboard"),
            "breakpoint": SILENT,
            "exit": stand_ins.private_exit,
            "quit": stand_ins.private_exit,
            "__import__": self._import,
        }
        self._replace_generators()
        self.env = self.copy(env)
        if not is_own(type(self.env)):
            raise TypeError(f"{type(env).__name__} is not written in Python")
        type(self.env).render = SILENT
        self.stop_rendering()

    def stop_rendering(self) -> None:
        if vars(self.env).get("render_mode"):
            self.env.render_mode = None

    def _replace_generators(self) -> None:
        def maker(kind: type) -> Any:
            return lambda seed=None: self.noise.stream(kind, seed)

        def seeded(seed: Any = None) -> tuple[Stream, Any]:
            return self.noise.stream(np.random.Generator, seed), seed

        shared = self.copy(np.random.normal.__self__)  # type: ignore[attr-defined]
        for original, private in (
            *((kind, self._generator_class(kind)) for kind in GENERATORS),
            (np.random.default_rng, maker(np.random.Generator)),
            (np.random.seed, shared.seed),
            (gym.utils.seeding.np_random, seeded),
            (random.SystemRandom, maker(random.Random)),
            (builtins.open, stand_ins.private_open),
            (sys.exit, stand_ins.private_exit),
            *((lock, lock) for lock in (threading.Lock, threading.RLock)),
        ):
            self._copies[id(original)] = original, private

    def _generator_class(self, kind: type) -> type:
        def is_one(_: type, value: Any) -> bool:
            return isinstance(value.generator if isinstance(value, Stream) else value, kind)

        def make(_: type, seed: Any = None) -> Stream:
            return self.noise.stream(kind, seed)

        meta = type("Maker", (type,), {"__instancecheck__": is_one, "__call__": make})
        return meta(kind.__name__, (), {"__module__": __name__})  # type: ignore[no-any-return]

    def copy(self, value: Any) -> Any:
        if isinstance(value, _IMMUTABLE) or type(value) is Sandbox:
            return value
        if type(value) in weakref.ProxyTypes:
            return self.copy(value.__repr__.__self__)
        if id(value) not in self._copies:
            private = self._copier(self, value)
            self.keep(value, self._copy_anew(value) if private is NOT_KNOWN else private)
        return self._copies[id(value)][1]

    def keep(self, original: Any, private: Any, is_view: bool = False) -> Any:
        """Say what an object's copy is, before copying the parts that may lead back to it.

        A view has no contents of its own, and so is left out of `made`.
        """
        if id(original) not in self._copies:
            self._copies[id(original)] = original, private
            self.made += [(original, private)] * (private is not original and not is_view)
        return self._copies[id(original)][1]

    def _kind_of(self, module: str | None) -> Kind:
        self.packages.add(package_of(module))
        return kind_of(module, self._shared)

    def _is_silent(self, module: str) -> bool:
        has_shared_part = any(name.startswith(f"{module}.") for name in self._shared)
        return self._kind_of(module) is Kind.OUTPUT and not has_shared_part

    def _copy_anew(self, value: Any) -> Any:
        kind = type(value)
        if not hasattr(kind, "__module__") or package_of(kind.__module__).startswith("swig_"):
            return Tripwire.of("SWIG", kind.__name__)  # a pointer, in an old release or a new one
        if kind in (tuple, frozenset):
            return kind(map(self.copy, value))
        if isinstance(value, types.ModuleType):
            return self._module(vars(value), value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, GENERATORS):
            return self.noise.stream(next(k for k in GENERATORS if isinstance(value, k)))
        if isinstance(value, io.IOBase):
            return stand_ins.private_file(value)
        if isinstance(value, _LOCKS):
            return threading.RLock()
        if isinstance(value, _DICT_VIEWS):
            return getattr(self.copy(gc.get_referents(value)[0]), kind.__name__.partition("_")[2])()
        if kind is weakref.ref:
            return value if value() is None else weakref.ref(self.copy(value()))
        if kind is types.CellType:
            cell = self.keep(value, types.CellType())
            with contextlib.suppress(ValueError):  # it is empty
                cell.cell_contents = self.copy(value.cell_contents)
            return cell
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(*map(self.copy, (value.fget, value.fset, value.fdel)))
        if kind is functools.cached_property:
            return functools.cached_property(self.copy(value.func))
        if callable(value) and (found := self._callable(value)) is not None:
            return found
        return self._instance(value)

    def _callable(self, value: Any) -> Any:
        kind = type(value)
        if package_of(kind.__module__) in ("numba", "functools") and hasattr(value, "__wrapped__"):
            return self.copy(value.__wrapped__)  # without the compiled code, or the cache
        if kind is functools.partial and isinstance(value.func, types.BuiltinFunctionType):
            for argument in map(self.copy, value.args):
                if isinstance(argument, Tripwire):  # which compiled code may take for a pointer
                    return argument
        is_bound = kind is types.MethodType or kind is types.BuiltinFunctionType
        if is_bound and not isinstance(value.__self__, types.ModuleType | None):
            owner = self.copy(value.__self__)
            if isinstance(owner, Tripwire) or owner is SILENT:
                return owner
            if kind is types.MethodType and not isinstance(owner, Stream | Distribution):
                return types.MethodType(self.copy(value.__func__), owner)
            return getattr(owner, value.__name__)
        if not (isinstance(value, _CALLABLES) or "function" in kind.__name__.lower()):
            return None
        if not hasattr(value, "__name__"):
            return None
        module, name = getattr(value, "__module__", None) or kind.__module__, value.__name__
        if kind is types.FunctionType:  # `functools.wraps` may have given it another's module
            module = value.__globals__.get("__name__")
        package, policy = package_of(module), self._kind_of(module)
        if name in stand_ins.SILENCED.get(package, ()):
            return stand_ins.into_memory_only(value) if name.startswith("save") else SILENT
        if policy is Kind.OUTPUT:
            return SILENT
        if kind is types.FunctionType and (policy is Kind.OWN or _wraps_own(value)):
            return self._function(value)
        if policy is Kind.PURE and _is_closure(value) and package != "gym_newton_refine":
            return self._function(value, value.__globals__)  # as a solver's, round the user's `f`
        if policy is Kind.PURE or (package in ("os", "sys") and name in stand_ins.LOOKING):
            return value
        return Tripwire.of(module, name)

    def _function(self, function: types.FunctionType, shared: Any = None) -> types.FunctionType:
        """On a private namespace, unless one is `shared`."""
        namespace = shared or vars(self._module(function.__globals__))
        cells = function.__closure__ or ()
        unfilled = [cell for cell in cells if id(cell) not in self._copies]
        closure = tuple(self.keep(cell, types.CellType()) for cell in cells)
        private = types.FunctionType(function.__code__, namespace, function.__name__, None, closure)
        self.keep(function, private)
        for name in ("__qualname__", "__defaults__", "__kwdefaults__", "__dict__"):
            setattr(private, name, self.copy(getattr(function, name)))
        for cell in unfilled:
            with contextlib.suppress(ValueError):  # it is empty
                self.copy(cell).cell_contents = self.copy(cell.cell_contents)
        names = dict.fromkeys(() if shared else _names_in(function.__code__))
        for name in (name for name in names if name in function.__globals__):
            if name not in namespace:
                namespace[name] = self.copy(function.__globals__[name])
            module = function.__globals__[name]
            if isinstance(module, types.ModuleType) and self._kind_of(module.__name__) is Kind.OWN:
                for member in filter(vars(module).__contains__, names):  # before any survey
                    getattr(namespace[name], member)
        return private

    def _module(self, original: dict[str, Any], module: Any = None) -> Any:
        """Its names are copied as they are needed."""
        name = original.get("__name__") or ""
        if self._is_silent(name):
            return SILENT
        if id(original) not in self._modules:
            self._modules[id(original)] = private = types.ModuleType(name)
            vars(private).update(__builtins__=self._builtins, __sandbox__=original)
            private.__package__ = original.get("__package__")
            if self._kind_of(name) is Kind.OWN:
                self.namespaces.setdefault(name, vars(private))
                self.made.append((original, private))
        private = self._modules[id(original)]
        if module is not None:
            vars(private)["__getattr__"] = lambda attribute: vars(private).setdefault(
                attribute, self.copy(getattr(module, attribute))
            )
        return private

    def _import(self, name: str, scope: Any = None, _: Any = None, *rest: Any) -> Any:
        is_absolute = not rest[1:] or not rest[1]
        if is_absolute and self._is_silent(name):
            return SILENT
        return self.copy(__import__(name, (scope or {}).get("__sandbox__"), None, *rest))

    def _class(self, kind: Any) -> Any:
        is_unplaced = kind.__module__ == "builtins" and not _is_compiled(
            kind
        )  # as `exec` leaves it
        policy = Kind.OWN if is_unplaced else self._kind_of(kind.__module__)
        if issubclass(kind, BaseException | enum.Enum):
            return kind
        if policy is Kind.PURE:
            return stand_ins.without_writing(kind)  # type: ignore[arg-type]
        if policy is Kind.OUTPUT:
            return SILENT
        if policy is Kind.OUTSIDE or _is_compiled(kind):
            return Tripwire.of(kind.__module__, kind.__name__)
        copied_bases = map(self.copy, kind.__bases__)
        bases = tuple(stand_ins.SilentBase if base is SILENT else base for base in copied_bases)
        if id(kind) in self._copies:  # by way of a base's methods
            return self._copies[id(kind)][1]
        if not all(isinstance(base, type) for base in bases):
            return next(base for base in bases if not isinstance(base, type))
        members = {
            name: _in_place_of_slot(name)
            if isinstance(member, types.MemberDescriptorType)
            else member
            for name, member in vars(kind).items()
            if name not in _LAYOUT
        }
        first: Any = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
        first |= {"__orig_bases__": vars(kind).get("__orig_bases__", bases), "__copy_of__": kind}
        meta = next((type(b) for b in bases if type(b) is not type), type)
        private = self.keep(kind, meta(kind.__name__, bases, first))
        if gym.Env in bases:
            private.np_random = property(self._stream_of, gym.Env.np_random.fset)  # type: ignore[attr-defined]
        for name, member in members.items():
            is_typing = name in ("__annotations__", "__dataclass_fields__", "__parameters__")
            setattr(private, name, copied := member if is_typing else self.copy(member))
            if isinstance(copied, functools.cached_property):
                copied.__set_name__(private, name)
        return private

    def _stream_of(self, env: Any) -> Stream:
        """Gymnasium's own `reset` makes a plain generator."""
        if type(stream := vars(env).get("_np_random")) is not Stream:
            stream = vars(env)["_np_random"] = self.noise.stream(np.random.Generator, stream)
        return stream

    def _array(self, array: Array) -> Array:
        if array.dtype == object:
            private = self.keep(array, array.copy())
            for index, entry in np.ndenumerate(array):
                private[index] = self.copy(entry)
            return private  # type: ignore[no-any-return]
        if (base := owner_of(array)) is not array:
            return view_like(array, base, self.copy(base))
        private = self.like(array, np.array(array, subok=not isinstance(array, np.memmap)))
        return private  # type: ignore[no-any-return]

    def like(self, original: Any, private: Any, is_view: bool = False) -> Any:
        """Keep a copy. An array gets the class and the attributes of the user's own subclass."""
        is_subclass = isinstance(original, np.ndarray) and type(original) is not np.ndarray
        if not (is_subclass and is_own(kind := self.copy(type(original)))):
            return self.keep(original, private, is_view)
        private = self.keep(original, np.asarray(private).view(kind), is_view)
        vars(private).update({k: self.copy(each) for k, each in attributes_of(original).items()})
        return private

    def _instance(self, value: Any) -> Any:
        kind, module = type(value), type(value).__module__
        if package_of(module) == "csv" or kind.__name__ == "_TemporaryFileWrapper":
            return SILENT
        if module.startswith("scipy.stats") and hasattr(value, "rvs"):
            return Distribution(self.noise, value)
        if kind.__name__ == "_Environ":
            return dict(value)
        if package_of(module) in ("sys", "typing") or kind is types.GenericAlias:
            return value
        if (package_of(module) == "pandas" or hasattr(kind, "iloc")) and hasattr(value, "copy"):
            return value.copy()
        if self._kind_of(module) is Kind.PURE and hasattr(value, "requires_grad"):  # a tensor
            return copy.deepcopy(value if value.is_leaf else value.detach())
        if package_of(module) == "argparse":
            return types.SimpleNamespace(**self.copy(vars(value)))
        if not isinstance(private_kind := self.copy(kind), type):
            return private_kind
        if is_own(private_kind):
            return self._own_instance(value, private_kind)
        try:
            return self._rebuilt(value)
        except Exception:  # a descriptor has no state, but anything else may
            is_descriptor = hasattr(kind, "__get__")
            return value if is_descriptor else Tripwire.of(module, kind.__name__)

    def _own_instance(self, value: Any, kind: Any) -> Any:
        """By its attributes, as pickling may call the constructor again instead."""
        plain: Any = next((b for b in kind.__mro__ if _is_compiled(b)), object)
        parts = [self.copy(tuple(value))] if plain is tuple else []
        private = self.keep(value, plain.__new__(kind, *parts))
        if plain is collections.deque:
            plain.__init__(private, (), value.maxlen)
        if isinstance(value, dict):
            plain.update(private, self.copy(dict(value)))
        elif isinstance(value, list | collections.deque):
            plain.extend(private, map(self.copy, value))
        for name, attribute in attributes_of(value).items():
            vars(private)[name] = self.copy(attribute)
        return private

    def _rebuilt(self, value: Any) -> Any:
        """A library's object, by the protocol of `pickle`."""
        if isinstance(recipe := value.__reduce_ex__(4), str):
            return value
        parts: Any = (*recipe, None, None, None)
        make, arguments, state, entries, items = parts[:5]
        is_class = make is type(value)
        private = self.keep(value, (self.copy(make) if is_class else make)(*self.copy(arguments)))
        if state is not None:
            copy._reconstruct(None, None, lambda: private, (), self.copy(state))  # type: ignore[attr-defined]  # noqa: SLF001
        for entry in entries or ():
            private.append(self.copy(entry))
        for key, item in items or ():
            private[self.copy(key)] = self.copy(item)
        return private


def is_own(thing: Any) -> bool:
    """Whether a class or a function is a private copy, or was made by one."""
    if isinstance(thing, types.FunctionType):
        return "__sandbox__" in thing.__globals__
    return isinstance(thing, type) and hasattr(thing, "__copy_of__")


def attributes_of(value: Any) -> dict[str, Any]:
    slots = {
        name: getattr(value, name)
        for kind in type(value).__mro__
        for name, member in vars(kind).items()
        if "__slots__" in vars(kind) and isinstance(member, types.MemberDescriptorType)
        if hasattr(value, name)
    }
    return slots | (vars(value) if type(value).__dictoffset__ else {})


def owner_of(array: Array) -> Array:
    """The plain array that this one is a view of, or else itself."""
    base: Any = array.base
    is_plain = type(base) is np.ndarray and type(array) is np.ndarray and base.flags.c_contiguous
    return base if is_plain and base.dtype == array.dtype and base.base is None else array


def view_like(view: Array, base: Array, other: Array) -> Array:
    """The same entries of another array, which may have another dtype."""
    start = (view.ctypes.data - base.ctypes.data) // base.itemsize
    strides = [stride // base.itemsize * other.itemsize for stride in view.strides]
    return np.lib.stride_tricks.as_strided(other.reshape(-1)[start:], view.shape, strides)


def _is_compiled(kind: type) -> bool:
    constructor = vars(kind).get("__new__")
    is_bound = type(kind).__name__.startswith(("pybind", "nb_type"))
    return bool(kind.__flags__ & _COMPILED) or is_bound or type(constructor) is type(len)


def _wraps_own(function: types.FunctionType) -> bool:
    wrapped = getattr(function, "__wrapped__", None)
    return isinstance(wrapped, types.FunctionType) and kind_of(wrapped.__module__) is Kind.OWN


def _in_place_of_slot(name: str) -> property:
    """A copy has in its `vars` what the original has in a slot."""

    def get(instance: Any) -> Any:
        if name not in vars(instance):
            raise AttributeError(name)
        return vars(instance)[name]

    return property(get, lambda instance, value: vars(instance).update({name: value}))


def _is_closure(function: Any) -> bool:
    """One that a call has made. A decorator's takes the name of what it wraps."""
    return bool(getattr(function, "__closure__", None)) and "<locals>" in function.__qualname__


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)

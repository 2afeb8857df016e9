"""Stand-ins for random generators. They draw from a private stream, or give each draw's mean."""

import functools
import random
from collections.abc import Callable
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def _filled(mean: Any, size: Any, *others: Any) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, (mean, *others))) if size is None else size
    return mean if size is None and not shape else np.full(shape, mean)


def _middle(low: Any, high: Any) -> Any:
    return (np.asarray(low)[()] + np.asarray(high)[()]) / 2


def _integers(low: Any, high: Any = None, size: Any = None, *_: Any, **options: Any) -> Any:
    ends = low + (0 if high is None else high) - (not options.get("endpoint"))
    return _filled(ends // 2, size)


def _choice(a: Any, size: Any = None, replace: bool = True, p: Any = None, **_: Any) -> Any:
    """No mean need be among the options, so take the likeliest, or else the middle one."""
    options = range(a) if np.ndim(a) == 0 else a
    return _filled(options[len(options) // 2 if p is None else int(np.argmax(p))], size)


def _multivariate(mean: Any, cov: Any, size: Any = None, **_: Any) -> Any:
    return _filled(np.array(mean), None if size is None else (*np.atleast_1d(size), len(mean)))


def _located(loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return _filled(1.0 * np.asarray(loc)[()], size, scale)


# With the libraries' own names for the arguments.
_NUMPY_MEANS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["normal", "laplace", "logistic"], _located),
    **dict.fromkeys(["random", "random_sample"], lambda size=None, *_, **__: _filled(0.5, size)),
    **dict.fromkeys(["integers", "randint"], _integers),
    "standard_normal": lambda size=None, *_, **__: _filled(0.0, size),
    "standard_t": lambda df, size=None: _filled(0.0, size),
    "randn": lambda *shape: _filled(0.0, shape or None),
    "rand": lambda *shape: _filled(0.5, shape or None),
    "uniform": lambda low=0.0, high=1.0, size=None: _filled(_middle(low, high), size),
    "exponential": lambda scale=1.0, size=None: _filled(scale, size),
    "poisson": lambda lam=1.0, size=None: _filled(lam, size),
    "binomial": lambda n, p, size=None: _filled(n * p, size),
    "gamma": lambda shape, scale=1.0, size=None: _filled(shape * scale, size),
    "beta": lambda a, b, size=None: _filled(a / (a + b), size),
    "triangular": lambda left, mode, right, size=None: _filled((left + mode + right) / 3, size),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: _filled(np.exp(mean + sigma**2 / 2), size),
    "multivariate_normal": _multivariate,
    "choice": _choice,
}
_PYTHON_MEANS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["gauss", "normalvariate"], lambda mu=0.0, sigma=1.0: mu),
    "random": lambda: 0.5,
    "uniform": lambda a, b: (a + b) / 2,
    "randint": lambda a, b: (a + b) // 2,
    "randrange": lambda *ends: _choice(range(*ends)),
    "expovariate": lambda lambd=1.0: 1 / lambd,
    "choice": lambda seq: seq[len(seq) // 2],
}


class Noise:
    """The source of all of one copy's generators.

    Attributes:
        at_mean: Whether draws give their means. A draw with no known mean stays random.
        has_drawn: Whether a stream has been used after any `restart`.
    """

    def __init__(self) -> None:
        self.at_mean, self._seeds = False, np.random.SeedSequence(0x6E6F697365)
        self.key: tuple[int, ...] | None = None
        self.has_drawn, self._used = False, 0

    def restart(self, key: tuple[int, ...]) -> None:
        """From here on, what the present streams draw only depends on this key."""
        self.key, self._used = key, 0

    def next_seed(self) -> int:
        if self.key is None:
            return int(self._seeds.spawn(1)[0].generate_state(1)[0])
        self.has_drawn, self._used = True, self._used + 1
        return hash((*self.key, self._used)) % 2**32

    def stream(self, kind: type, seed: Any = None) -> "Stream":
        """A generator of that kind. Without a seed, it owes nothing to the user's own."""
        seed = self.next_seed() if seed is None else seed
        if isinstance(seed, Stream):
            return seed
        is_new = issubclass(kind, np.random.Generator)
        return Stream(self, np.random.default_rng(seed) if is_new else kind(seed))


class Stream:
    """Takes the place of one generator."""

    def __init__(self, noise: Noise, generator: Any) -> None:
        self.noise, self._generator, self._key = noise, generator, noise.key

    @property
    def generator(self) -> Any:
        """It is only seeded for a new key once it is needed."""
        if self._key is not self.noise.key:
            self._key, seed = self.noise.key, self.noise.next_seed()
            if not isinstance(self._generator, np.random.Generator):
                self._generator.seed(seed)
                return self._generator
            if type(self._generator.bit_generator) is not np.random.PCG64:
                self._generator = np.random.default_rng(seed)
            self._generator.bit_generator.state = _pcg_state(seed)
        return self._generator

    def __getattr__(self, name: str) -> Any:
        found = getattr(object.__getattribute__(self, "_generator"), name)
        if name.startswith("_") or not callable(found):
            return found
        means = _PYTHON_MEANS if isinstance(self._generator, random.Random) else _NUMPY_MEANS

        @functools.wraps(found)
        def draw(*arguments: Any, **options: Any) -> Any:
            if self.noise.at_mean and name in means:
                return means[name](*arguments, **options)
            return getattr(self.generator, name)(*arguments, **options)

        vars(draw)["has_mean"], draw.__module__ = name in means or name == "seed", __name__
        vars(self)[name] = draw
        return draw


@functools.lru_cache(maxsize=1024)  # as all the rollouts of one step draw alike
def _pcg_state(seed: int) -> dict[str, Any]:
    """To set this is ten times as quick as to make a generator."""
    state = {"state": seed * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128, "inc": 2 * seed + 1}
    return {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}


class Distribution:
    """Takes the place of one of `scipy.stats`, which would draw from NumPy's global generator."""

    def __init__(self, noise: Noise, original: Any) -> None:
        self._noise, self._original = noise, original
        self._stream = noise.stream(np.random.Generator)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_original"), name)

    def __call__(self, *arguments: Any, **options: Any) -> "Distribution":
        return Distribution(self._noise, self._original(*arguments, **options))

    def rvs(self, *shape: Any, size: Any = None, random_state: Any = None, **options: Any) -> Any:
        if self._noise.at_mean and callable(getattr(self._original, "mean", None)):
            return _filled(self._original.mean(*shape, **options), size)
        options |= {} if size is None else {"size": size}
        return self._original.rvs(*shape, random_state=self._stream.generator, **options)

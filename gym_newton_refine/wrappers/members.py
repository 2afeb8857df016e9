"""Reach the environments of a batch, in this process or in others."""

import functools
import gc
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import cloudpickle
import gymnasium as gym

from gym_newton_refine.stack.layers import is_sb3, layers_of

Result = TypeVar("Result")

_NAME = "newton_refine_visitor"


class Members:
    """The environments inside an SB3 `VecEnv` or a `gymnasium.vector` one.

    Attributes:
        local: The environments themselves, where they live in this process.
        reachable: Whether there are any. A natively batched simulator has none.
    """

    def __init__(self, env: Any) -> None:
        self._batch = batch = layers_of(env)[-1]
        self.count: int = batch.num_envs
        envs = vars(batch).get("envs")
        is_local = isinstance(envs, list) and all(isinstance(env, gym.Env) for env in envs)
        self.local: list[gym.Env[Any, Any]] | None = envs if is_local else None
        self._is_sb3 = not is_local and is_sb3(batch, "VecEnv") and _forwards_calls(batch)
        self.reachable = is_local or self._is_sb3 or isinstance(batch, gym.vector.AsyncVectorEnv)
        self._visited = False

    def visit(
        self, function: Callable[[Any], Result], indices: Iterable[int] | None = None
    ) -> list[Result]:
        """Call a function on each of those environments, where it lives."""
        chosen = list(range(self.count) if indices is None else indices)
        if self.local is not None:
            return [function(self.local[index]) for index in chosen]
        return self._send(cloudpickle.dumps(function), chosen)

    def repeated(self, function: Callable[[Any], Result]) -> Callable[[], list[Result]]:
        """A `visit` to all, which is quick to make again."""
        if self.local is not None:
            return functools.partial(self.visit, function)
        return functools.partial(self._send, cloudpickle.dumps(function), list(range(self.count)))

    def _send(self, function: bytes, chosen: list[int]) -> list[Any]:
        if not self._visited:
            self._place_visitors()
        call = self._batch.env_method if self._is_sb3 else self._batch.call
        answers = call(_NAME, function, chosen)
        results = [cloudpickle.loads(answers[index]) for index in chosen]
        for _, error in results:
            if error is not None:
                raise error
        return [result for result, _ in results]

    def _place_visitors(self) -> None:
        visitors = [_Visitor(index) for index in range(self.count)]
        if self._is_sb3:
            for index, visitor in enumerate(visitors):
                self._batch.set_attr(_NAME, visitor, index)
        else:
            self._batch.set_attr(_NAME, visitors)
        self._visited = True


def _forwards_calls(batch: Any) -> bool:
    """A natively batched simulator leaves `env_method` a stub, or answers in its own name."""
    try:
        kinds = batch.env_method("__str__")
        return len(kinds) == batch.num_envs and str(batch) not in kinds and kinds[0].startswith("<")
    except Exception:
        return False


_loaded = functools.lru_cache(maxsize=4)(cloudpickle.loads)


class _Visitor:
    """Runs functions on the environment that holds it, and lets no error end that process."""

    def __init__(self, index: int) -> None:
        self._index = index
        self._env: Any = None

    def __call__(self, function: bytes, indices: list[int]) -> bytes | None:
        if self._index not in indices:
            return None
        try:
            return bytes(cloudpickle.dumps((_loaded(function)(self._host()), None)))
        except Exception as error:
            try:
                return bytes(cloudpickle.dumps((None, error)))
            except Exception:
                return bytes(cloudpickle.dumps((None, RuntimeError(repr(error)))))

    def _host(self) -> Any:
        """Neither library's worker hands its environment to anything, so look for it."""
        if self._env is None:
            envs = (found for found in gc.get_objects() if issubclass(type(found), gym.Env))
            hosts = [env for env in envs if any(vars(e).get(_NAME) is self for e in layers_of(env))]
            self._env = max(hosts, key=lambda env: len(layers_of(env)))
        return self._env

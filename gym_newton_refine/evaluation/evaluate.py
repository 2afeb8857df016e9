"""`evaluate`."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import whole_number
from gym_newton_refine._interrupts import interrupt_with
from gym_newton_refine.evaluation.distributed import ray_map
from gym_newton_refine.evaluation.episodes import Episode, Pairs
from gym_newton_refine.evaluation.report import Evaluation
from gym_newton_refine.problem import Problem
from gym_newton_refine.task import Task


def evaluate(
    env: str | gym.Env[Any, Any] | Callable[[], gym.Env[Any, Any]],
    policy: Any,
    task: Task | Problem | None = None,
    *,
    episodes: int = 20,
    seed: int = 0,
    max_steps: int = 10_000,
    ray: bool | str = False,
    progress_bar: bool = True,
    **options: Any,
) -> Evaluation:
    """Fly the same seeded episodes with and without refinement.

    Args:
        env: An environment without `NewtonRefine`, its id, or a function that makes one.
        policy: Anything that `load_policy` takes. It acts deterministically. An RL Zoo run
            brings its `env_kwargs`, `env_wrapper` and `frame_stack`.
        task: As for `NewtonRefine`.
        episodes: The number of pairs. Their seeds count up from `seed`.
        seed: The first seed.
        max_steps: Where to stop an episode that does not end by itself.
        ray: `True` spreads the episodes over a local (or already connected) Ray, and an address
            over that cluster. The results are those of a serial run, apart from latency.
        progress_bar: Show one.
        **options: `NewtonRefine`'s keyword arguments.

    Raises:
        KeyboardInterrupt: At Ctrl-C. If a pair has finished, its `result` has those that have.

    Example:
        >>> from stable_baselines3 import PPO
        >>> untrained = PPO("MlpPolicy", "Pendulum-v1", seed=0)
        >>> result = evaluate("Pendulum-v1", untrained, episodes=3, progress_bar=False)
        >>> gain, low, high = result.difference("return")
        >>> gain > 0
        True
    """
    from tqdm.auto import tqdm

    first = whole_number("seed", seed, 0)
    seeds = list(range(first, first + whole_number("episodes", episodes, 1)))
    whole_number("max_steps", max_steps, 1)
    pairs = Pairs(env, policy, {"task": task, **options}, max_steps)  # bad input fails here
    with contextlib.ExitStack() as stack:
        if not isinstance(env, gym.Env):
            stack.callback(pairs.wrapper.close)
        flights: Iterable[tuple[Episode, Episode]] = map(pairs.fly, seeds)
        if ray:
            address = None if ray is True else ray
            rebuild = pairs.rebuilder()
            spread, _ = stack.enter_context(ray_map(lambda: rebuild().fly, len(seeds), address))
            flights = spread(seeds)
        bar = tqdm(flights, total=len(seeds), unit="pair", disable=not progress_bar, leave=False)
        flown: list[tuple[Episode, Episode]] = []

        def result() -> Evaluation:
            found = summarize(seeds[: len(flown)], flown)
            return replace(found, unseen=pairs.wrapper.controller.task.unseen)

        try:
            flown.extend(bar)
        except KeyboardInterrupt:
            if not flown:
                raise
            raise interrupt_with(result()) from None
        if ray and isinstance(env, gym.Env):
            pairs.check_copy(seeds[0], flown[0][0])
    return result()


def summarize(seeds: list[int], flown: list[tuple[Episode, Episode]]) -> Evaluation:
    # An environment may only say `is_success` in the episodes where it is one.
    names = max((episode.measures for pair in flown for episode in pair), key=len)
    bare, refined = (
        {name: np.array([episode.measures.get(name, 0.0) for episode in side]) for name in names}
        for side in zip(*flown, strict=True)
    )
    median, p99 = np.quantile(np.concatenate([pair[1].latencies for pair in flown]), [0.5, 0.99])
    latency = {"median": float(median), "p99": float(p99)}
    return Evaluation(seeds, bare, refined, latency, tuple(pair[1].estimate for pair in flown))

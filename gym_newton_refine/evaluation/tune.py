"""`tune`."""

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from time import monotonic
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import whole_number
from gym_newton_refine._interrupts import interrupt_with
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.controller import Ladders
from gym_newton_refine.evaluation.distributed import ray_map
from gym_newton_refine.evaluation.episodes import Pairs
from gym_newton_refine.evaluation.evaluate import summarize
from gym_newton_refine.evaluation.report import Evaluation
from gym_newton_refine.problem import Problem
from gym_newton_refine.settings import Settings
from gym_newton_refine.task import Task

SEARCH_SHARE = 0.7  # of the budget; the rest confirms the winner
FEWEST_PAIRS, MOST_PAIRS = 3, 30  # that confirm it
MOST_SEEDS = 16  # on which a candidate is compared
CANDIDATES = 12  # that the search should have time for

Job = tuple[dict[str, Any], int, bool]  # settings, a seed, and whether to fly the agent alone too


class Tuned(dict[str, Any]):
    """The settings that `tune` found, to pass on as ``**settings``. Print it for the verdict.

    Attributes:
        evaluation: Of these settings against the agent alone, on seeds that the search never saw.
            `None` if Ctrl-C came before any of those.
        helps: Whether that shows them to beat the agent alone.
    """

    def __init__(self, settings: dict[str, Any], evaluation: Evaluation | None) -> None:
        super().__init__(settings)
        self.evaluation = evaluation

    def __reduce__(self) -> tuple[Any, ...]:
        return Tuned, (dict(self), self.evaluation)

    @property
    def helps(self) -> bool:
        """It returns more; or it breaks the limits less, which a return need not show."""
        if self.evaluation is None:
            return False
        returns, violations = (self.evaluation.difference(name) for name in ("return", "violation"))
        return returns[1] > 0 or violations[2] < 0

    def __str__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.items())
        if self.evaluation is None:
            return f"The best so far was {arguments or 'the default'}, which is not yet confirmed."
        verdict = (
            f"Use NewtonRefine(env, policy{', ' * bool(self)}{arguments})."
            if self.helps
            else "Nothing that was tried is shown to beat the agent alone. The best was "
            f"{arguments or 'the default'}."
        )
        return f"{self.evaluation}\n{verdict}"


def tune(
    env: str | gym.Env[Any, Any] | Callable[[], gym.Env[Any, Any]],
    policy: Any,
    task: Task | Problem | None = None,
    *,
    budget: float = 300.0,
    seed: int = 0,
    max_steps: int = 10_000,
    ray: bool | str = False,
    progress_bar: bool = True,
    **options: Any,
) -> Tuned:
    """Search the few settings that matter, and confirm the best on fresh seeds.

    It looks for the highest return among settings that break the limits no more than the default
    ones do. It warns if the best of them does not beat the agent alone.

    Args:
        budget: About how many seconds to take. It needs at least four refined episodes.
        seed: The first of the search's seeds. The confirmation's come after those.
        **options: `NewtonRefine`'s keyword arguments. A setting among them is not searched.

    The other arguments are `evaluate`'s.

    Raises:
        KeyboardInterrupt: At Ctrl-C. Its `result` has the best settings so far.

    Example:
        >>> from stable_baselines3 import PPO
        >>> untrained = PPO("MlpPolicy", "Pendulum-v1", seed=0)
        >>> settings = tune("Pendulum-v1", untrained, budget=2, progress_bar=False)
        >>> settings.helps
        True
    """
    from tqdm.auto import tqdm

    if not (isinstance(budget, numbers.Real) and 0 < budget < math.inf):
        raise ValueError(f"budget must be a positive number of seconds, not {budget!r}.")
    whole_number("seed", seed, 0)
    pairs = Pairs(env, policy, {"task": task, **options}, whole_number("max_steps", max_steps, 1))
    with contextlib.ExitStack() as stack:
        if not isinstance(env, gym.Env):
            stack.callback(pairs.wrapper.close)
        fly: Callable[[Sequence[Job]], Iterator[Any]] = functools.partial(map, _Flier(pairs))
        width = 1
        if ray:
            rebuild, address = pairs.rebuilder(), None if ray is True else ray
            fly, width = stack.enter_context(ray_map(lambda: _Flier(rebuild()), 64, address))
        bar = tqdm(total=round(budget), unit="s", disable=not progress_bar, leave=False)
        stack.enter_context(bar)
        search = _Search(fly, width, budget, seed, bar)
        ladders = pairs.wrapper.controller.ladders()
        names = {field.name for field in dataclasses.fields(Settings)} - {"engine"}
        given = {name: v for name, v in options.items() if name in names and v is not None}
        try:
            search.run(lambda settings: _neighbours(ladders, settings, options))
            search.confirm()
        except KeyboardInterrupt:
            raise interrupt_with(Tuned(given | search.best, search.evaluation())) from None
        tuned = Tuned(given | search.best, search.evaluation())
    if not tuned.helps:
        warn(str(tuned).splitlines()[-1])
    return tuned


def _neighbours(
    ladders: Ladders, settings: dict[str, Any], fixed: dict[str, Any]
) -> list[dict[str, Any]]:
    """The settings that differ from these by one rung of one ladder, most promising first."""
    found = []
    for name, (default, ladder) in ladders.items():
        if fixed.get(name) is not None:
            continue
        rungs = sorted({default, *ladder})
        at = rungs.index(settings.get(name, default))
        for value in rungs[max(at - 1, 0) : at] + rungs[at + 1 : at + 2]:
            others = {key: kept for key, kept in settings.items() if key != name}
            found.append(others if value == default else others | {name: value})
    return found


class _Flier:
    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs

    def __call__(self, job: Job) -> tuple[Any, Any]:
        settings, seed, both = job
        self._pairs.change(settings)
        return self._pairs.fly(seed) if both else (None, self._pairs.refined(seed))


class _Search:
    """Climbs from the default settings, one setting at a time, on the same seeds throughout.

    Args:
        width: How many episodes `fly` runs at once.
    """

    def __init__(
        self,
        fly: Callable[[Sequence[Job]], Iterator[Any]],
        width: int,
        budget: float,
        seed: int,
        bar: Any,
    ) -> None:
        self._fly, self._width, self._budget, self._bar = fly, width, budget, bar
        self._start, self._seeds, self._episode = monotonic(), [seed], 0.0
        self.best: dict[str, Any] = {}
        self._confirming = [seed + MOST_SEEDS + i for i in range(MOST_PAIRS)]
        self._confirmed: list[Any] = []

    def run(self, near: Callable[[dict[str, Any]], list[dict[str, Any]]]) -> None:
        best = self.best
        first = self._flown([(best, self._seeds[0], False)])
        affordable = SEARCH_SHARE * self._budget * self._width / (CANDIDATES * self._episode)
        self._seeds = [self._seeds[0] + i for i in range(int(np.clip(affordable, 1, MOST_SEEDS)))]
        first += self._flown([(best, seed, False) for seed in self._seeds[1:]])
        record, allowed = _means(first)
        tried, waiting = [best], near(best)
        while waiting and self._has_time():
            count = max(self._width // len(self._seeds), 1)
            group, waiting = waiting[:count], waiting[count:]
            flown = self._flown([(s, seed, False) for s in group for seed in self._seeds])
            tried += group
            for i, settings in enumerate(group):
                score, violation = _means(flown[i * len(self._seeds) : (i + 1) * len(self._seeds)])
                if score > record and violation <= 1.1 * allowed + 1e-6:
                    onward = [s for s in near(settings) if s not in tried]
                    # A setting that has just helped is moved on first.
                    moved = {name for name in settings if settings[name] != best.get(name)}
                    onward.sort(key=lambda s: all(s.get(name) == settings[name] for name in moved))
                    best, record, waiting = settings, score, onward
                    self.best = best

    def confirm(self) -> None:
        flown, seeds, settings = self._confirmed, self._confirming, self.best
        while len(flown) < FEWEST_PAIRS or (
            len(flown) < MOST_PAIRS and self._elapsed() + self._episode < self._budget
        ):
            flown += self._flown([(settings, s, True) for s in seeds[len(flown) :][: self._width]])

    def evaluation(self) -> Evaluation | None:
        flown = self._confirmed
        return summarize(self._confirming[: len(flown)], flown) if flown else None

    def _has_time(self) -> bool:
        """For one more group of candidates, and then for the confirmation."""
        group, confirmation = (math.ceil(n / self._width) for n in (len(self._seeds), FEWEST_PAIRS))
        reserved = max((1 - SEARCH_SHARE) * self._budget, confirmation * self._episode)
        return self._elapsed() + group * self._episode <= self._budget - reserved

    def _flown(self, jobs: Sequence[Job]) -> list[Any]:
        flown, start = [], self._elapsed()
        for pair in self._fly(jobs):
            flown.append(pair)
            self._bar.update(min(round(self._elapsed()), self._bar.total) - self._bar.n)
        if jobs:
            self._episode = (self._elapsed() - start) / math.ceil(len(jobs) / self._width)
        return flown

    def _elapsed(self) -> float:
        return monotonic() - self._start


def _means(flown: list[Any]) -> tuple[float, float]:
    """The refined episodes' return and violation."""
    measures = [refined.measures for _, refined in flown]
    score, violation = np.mean([(m["return"], m["violation"]) for m in measures], axis=0)
    return float(score), float(violation)

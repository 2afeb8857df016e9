"""The one method behind `imitate` and `RefineCallback`.

The agent flies refined, with noise. Each round of steps ends in a lesson, which fits a student to
the refined actions, of those steps and of imagined ones. The student then flies with no wrapper on
a copy, and the model only takes its actor if that does better there. Last, the critic is fitted to
the rewards of the winner, and the next round's plans end in its value.

The constants of this folder that name no source were chosen by trial, on the quadrotor, Pendulum,
two swing-ups, a cruise control and HalfCheetah.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.critic import cost_of_reward
from gym_newton_refine.engines.imagination import Labels
from gym_newton_refine.engines.status import PLANNED
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.sb3 import has_plain_actor
from gym_newton_refine.training.experience import Episodes, Experience, Steps, latest
from gym_newton_refine.training.learner import Learner
from gym_newton_refine.training.student import Errors, Student
from gym_newton_refine.training.trials import Comparison, compare
from gym_newton_refine.wrappers.exploration import Exploration
from gym_newton_refine.wrappers.training import Training

SHORTEST_ROUND, LONGEST_ROUND = 500, 5000  # steps
ROUND_SHARE = 0.15  # between those, a round is this share of all the steps before it
GRADIENT_STEPS = 1000  # of the actor, for each 1,000 steps
LAST_LESSON = 4  # times the gradient steps of another
EPISODE = 1000  # the steps after which a trial cuts an episode short, unless a real one was longer
# The steps that a trial may take with each policy, and the largest p-value at which the student
# wins. Trials are careful until a new network's wins add up to FAR_AHEAD deviations of an episode's
# return. That lead may be luck, so it does not spare the last trial.
FAR_AHEAD = 3.0
CAREFUL_STEPS, CAREFUL_DOUBT = 12_000, 0.2
CONFIRMING_STEPS = 32_000  # of the last trial, against the user's own agent
QUICK_STEPS, QUICK_DOUBT = 3000, 0.5
# The strongest gusts of noise, in half action ranges. They grow while the student's median error
# is below FOLLOWED, and fall otherwise, so that it is led as far afield as it can follow.
LEAST_NOISE, FIRST_NOISE, MOST_NOISE = 0.3, 0.5, 1.0
FOLLOWED = 0.04
# The caution is the barrier's least weight, in cost scales. It makes the plans leave room before a
# limit, and switch no faster than a student could. It is at its most while the student crashes.
# Otherwise it eases, down to a share of the student's mean squared error.
MOST_CAUTION, EASING, ERROR_SHARE = 0.05, 0.7, 0.5


class Teacher:
    """Call `see` after each step, within `teaching`.

    Args:
        total: The steps that it will see, over all environments.
        exploration: The deviation of a white noise, in place of the gusts that it would choose.
        gradient_steps: For each 1,000 steps.
        statistics: The model's, if its environment has no `VecNormalize`.

    Attributes:
        policy: The model's, as of the last lesson.
        report: What that lesson found, by the names for the logger.
    """

    def __init__(
        self,
        learner: Learner,
        total: int,
        seed: int | None,
        exploration: float | None = None,
        gradient_steps: int = GRADIENT_STEPS,
        learning_rate: float | None = None,
        statistics: Any = None,
    ) -> None:
        self._learner, self._statistics = learner, statistics
        self._total, self._gradient_steps = total, gradient_steps
        self._random, self._experience = np.random.default_rng(seed), Experience()
        is_local = learner.reach.call(lambda training: training.is_local)[0]
        self._noise = Exploration(exploration or 0.0)
        if exploration is None and not is_local:  # whose search is random enough
            self._noise = Exploration(FIRST_NOISE, is_gusty=True)
        self.policy, self.report = learner.snapshot(statistics), dict[str, float]()
        is_chain = isinstance(self.policy, NetworkPolicy) and has_plain_actor(learner.model.policy)
        self._student = Student(learner.model, is_chain, is_local, learning_rate, self._random)
        self.steps = self._taught = 0
        self._labels: list[Labels] = []
        self._rewards: list[float] = []  # of the first environment, in this round
        self._lead, self._is_far_ahead = 0.0, False  # over the user's own agent
        self._episodes, self._caution, self._has_warned = Episodes(), MOST_CAUTION, False

    @contextlib.contextmanager
    def teaching(self) -> Iterator[None]:
        """However this ends, the wrappers are left with the model's policy, and with no noise."""
        learner = self._learner
        try:
            self._instruct()
            yield
        finally:
            with contextlib.suppress(EOFError, OSError):  # Ctrl-C ends the other processes too
                learner.reach.call(lambda training: training.teach(None))
                learner.update(learner.snapshot(self._statistics))

    def see(
        self,
        observations: Array,
        reports: Sequence[dict[str, Any] | None],
        rewards: Array,
        terminated: Array,
        is_last: Array,
    ) -> bool:
        """Take in a step of each environment. Returns whether a lesson followed.

        Args:
            observations: Those before the step, as `Learner.rows` gives them.
            reports: Each one's ``info["refine"]``, or `None` if it was only resetting.
        """
        refined, applied = np.full((2, len(reports), self.policy.spaces.action_size or 0), np.nan)
        for index, report in enumerate(reports):
            if report is not None:
                applied[index] = np.ravel(report["applied"])
            if report is not None and report["status"] in PLANNED:
                refined[index] = np.ravel(report["refined"])
        rewards = np.array(self._learner.raw_rewards(rewards), float)
        self._experience.add(Steps(observations, refined, applied, rewards, terminated, is_last))
        self._rewards += [rewards[0]] * (reports[0] is not None)
        self._episodes.add(rewards, np.isfinite(applied).all(axis=1), is_last)
        self.steps += len(reports)
        length = min(max(ROUND_SHARE * self._taught, SHORTEST_ROUND), LONGEST_ROUND)
        left = self._total - self.steps
        if is_due := left <= 0 or (self.steps - self._taught >= length and left >= length / 2):
            self._give_lesson()
        return is_due

    @interruptible()
    def _give_lesson(self) -> None:
        learner, student, fresh = self._learner, self._student, self.steps - self._taught
        agent, is_last = learner.snapshot(self._statistics), self.steps >= self._total
        effort = self._gradient_steps * (LAST_LESSON if is_last else 1)
        count = math.ceil(effort * max(fresh, SHORTEST_ROUND) / 1000)
        imagined = itertools.chain(*learner.reach.call(Training.imagine))
        rows, actions = shown = latest([*self._labels, *imagined, self._experience.labels(fresh)])
        self._labels = [shown]
        with student.lesson():
            errors = student.imitate(Labels(agent.normalize(rows), actions), fresh, count)
            found, is_taken = self._judge(learner.snapshot(self._statistics), agent, is_last)
            bare = self._as_seen(agent, found.steps[not is_taken]) if found.steps else None
            refined = self._as_seen(agent, self._experience.by_episode())
            student.finish(is_taken, bare, refined, count)
        if is_last and student.was_taken:
            found, is_taken = self._confirm()
        self.policy = learner.snapshot(self._statistics)
        self._note(errors, found, is_taken)
        self._adapt(errors, found)
        self._instruct()
        self._taught = self.steps

    def _adapt(self, errors: Errors, found: Comparison) -> None:
        """Suit the next round's noise and caution to the student."""
        if self._noise.is_gusty and self._taught:
            deviation = self._noise.deviation * math.sqrt(FOLLOWED / max(errors.median, 1e-6))
            self._noise = Exploration(min(max(deviation, LEAST_NOISE), MOST_NOISE), True)
        needed = max(EASING * self._caution, ERROR_SHARE * errors.root_mean_square**2)
        crashes = found.mean_length < self._episodes.mean_length
        self._caution = MOST_CAUTION if crashes else min(needed, MOST_CAUTION)

    def _judge(self, student: Policy, agent: Policy, is_last: bool) -> tuple[Comparison, bool]:
        """The trial, and whether the student has won it."""
        steps = QUICK_STEPS if self._is_far_ahead and not is_last else CAREFUL_STEPS
        found = self._compare(student, agent, steps)
        if is_won := found.doubt <= (QUICK_DOUBT if self._is_far_ahead else CAREFUL_DOUBT):
            self._lead += float(np.mean(found.student - found.agent))
            is_far = not self._lead <= FAR_AHEAD * found.student.std()
            self._is_far_ahead |= is_far and self._student.is_new
        return found, is_won

    def _confirm(self) -> tuple[Comparison, bool]:
        """Wins may be luck, and add up to a loss. So the result must beat the user's own agent on
        new starts, or the model gets its first weights back."""
        with self._student.as_at_first():
            first = self._learner.snapshot(self._statistics)
        found = self._compare(self._learner.snapshot(self._statistics), first, CONFIRMING_STEPS)
        if not (is_won := found.doubt <= CAREFUL_DOUBT):
            self._student.revert()
        return found, is_won

    def _note(self, errors: Errors, found: Comparison, is_taken: bool) -> None:
        report: dict[str, Any] = {
            "imitation_error": errors.root_mean_square,
            "student_taken": is_taken,
        }
        if found.steps:
            report["bare_return"] = np.mean(found.student if is_taken else found.agent)
        if returns := self._episodes.take_returns():
            report["refined_return"] = np.mean(returns)
        self.report = {f"refine/{name}": float(value) for name, value in report.items()}

    def _as_seen(self, agent: Policy, steps: Steps) -> Steps:
        """In the units of the model's networks, and without the steps that are not finite."""
        is_sound = np.isfinite(np.c_[steps.observations, steps.applied, steps.rewards]).all(axis=1)
        steps = steps._replace(
            observations=agent.normalize(steps.observations),
            rewards=steps.rewards / self._learner.reward_scale(self._statistics),
            is_last=steps.is_last | ~np.r_[is_sound[1:], False],
        )
        return Steps(*(part[is_sound] for part in steps))

    def _compare(self, student: Policy, agent: Policy, steps: int) -> Comparison:
        """On a copy, or else on the equations."""
        learner, seed = self._learner, int(self._random.integers(2**30))
        try:
            longest = max(self._episodes.longest, EPISODE)
            options = (student, agent), learner.batch_transforms(), seed, steps, longest
            return learner.visit_first(functools.partial(compare, *options))
        except Exception as error:  # the user's own code may raise anything on a copy
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"The agent cannot be tried on a copy of the environment: {error}. So it is "
                    "only judged on the task's equations, and its bare return is not logged. "
                    "Afterwards, compare it with the agent that you began with."
                )
        scores = learner.reach.call(lambda t: [t.rehearse(policy) for policy in (student, agent)])
        return Comparison(*np.hstack(scores))

    def _instruct(self) -> None:
        """Give the wrappers the policy, the noise, the caution and the critic's units for the next
        round. The first round has no costs to go by, so it leaves the user's own critic out."""
        learner, rewards, self._rewards = self._learner, np.array(self._rewards), []
        costs = np.array(learner.reach.call(lambda training: training.costs)[0])
        scale = cost_of_reward(costs, rewards) if len(costs) == len(rewards) else 0
        orders = self._noise, self._caution, scale * learner.reward_scale(self._statistics)
        learner.update(self.policy)
        learner.reach.call(lambda training: training.teach(*orders))


def outcomes_of(rewards: Array, dones: Array, infos: Sequence[dict[str, Any]]) -> tuple[Any, ...]:
    """The step of an SB3 `VecEnv`, as `Teacher.see` takes it after the observations."""
    is_cut = np.array([info.get("TimeLimit.truncated", False) for info in infos], bool)
    return [info["refine"] for info in infos], rewards, dones & ~is_cut, dones

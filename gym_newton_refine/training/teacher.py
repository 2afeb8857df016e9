"""The one method behind `imitate` and `RefineCallback`.

The agent flies refined, with noise. Each round of steps ends in a lesson, which fits a student to
them: its actor to the refined actions, and its critic to the rewards. The student then flies with
no wrapper on a copy, and the model only takes its weights if it does better there.

The constants of this folder that name no source were chosen by trial, on the quadrotor, Pendulum,
a cart-pole swing-up, a cruise control and HalfCheetah.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.status import PLANNED
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.training.experience import Experience, Steps
from gym_newton_refine.training.learner import Learner
from gym_newton_refine.training.student import Errors, Student
from gym_newton_refine.training.trials import Comparison, compare
from gym_newton_refine.wrappers.exploration import Exploration

SHORTEST_ROUND, LONGEST_ROUND = 500, 5000  # steps
ROUND_SHARE = 0.15  # between those, a round is this share of all the steps before it
GRADIENT_STEPS = 1000  # of the actor, for each 1,000 steps
LAST_LESSON = 4  # times the gradient steps of another
EPISODE = 1000  # the steps after which a trial cuts an episode short, unless a real one was longer
# The steps that a trial may take with each policy, and the largest p-value at which the student
# wins: where the agent is the user's or builds on it, and where it is only an earlier student.
CAREFUL_STEPS, CAREFUL_DOUBT = 12_000, 0.2
QUICK_STEPS, QUICK_DOUBT = 3000, 0.5
# The strongest gusts of noise, in half action ranges. They grow while the student's median error
# is below FOLLOWED, and fall otherwise, so that it is led as far afield as it can follow.
LEAST_NOISE, FIRST_NOISE, MOST_NOISE = 0.3, 0.5, 1.0
FOLLOWED = 0.04
# The barrier's weight, in cost scales, is this times the student's mean squared error. So the plans
# leave room for that error before a limit, and do not switch faster than the student could.
CAUTION, MOST_ERROR = 0.5, 0.3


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
        is_stated = exploration is not None
        self._noise = Exploration(
            FIRST_NOISE if exploration is None else exploration, not is_stated
        )
        self.policy, self.report = learner.snapshot(statistics), dict[str, float]()
        self._student = Student(
            learner.model,
            isinstance(self.policy, NetworkPolicy),
            learner.reach.call(lambda training: training.is_local)[0],
            learning_rate,
            self._random,
        )
        self.steps = self._taught = 0
        self._so_far = np.zeros((2, 1))  # the return and the length of each running episode
        self._returns, self._longest, self._has_warned = list[float](), EPISODE, False

    @contextlib.contextmanager
    def teaching(self) -> Iterator[None]:
        """However this ends, the wrappers are left with the model's policy, and with no noise."""
        learner = self._learner
        try:
            self._instruct(MOST_ERROR)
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
        nothing = np.zeros(self.policy.spaces.action_size or 0)
        refined, applied = (
            np.array([np.ravel(report[key]) if report else nothing for report in reports], float)
            for key in ("refined", "applied")
        )
        is_label = np.array([r is not None and r["status"] in PLANNED for r in reports])
        is_cut = is_last | [report is None for report in reports]
        rewards = np.array(self._learner.raw_rewards(rewards), float)
        self._experience.add(
            Steps(observations, refined, applied, rewards, is_label, terminated, is_cut)
        )
        self._count_episodes(rewards, is_last)
        self.steps += len(reports)
        length = min(max(ROUND_SHARE * self._taught, SHORTEST_ROUND), LONGEST_ROUND)
        left = self._total - self.steps
        if is_due := left <= 0 or (self.steps - self._taught >= length and left >= length / 2):
            self._give_lesson()
        return is_due

    def _give_lesson(self) -> None:
        learner, student = self._learner, self._student
        agent, is_last = learner.snapshot(self._statistics), self.steps >= self._total
        with student.in_place():
            errors = self._fit(agent, LAST_LESSON if is_last else 1)
            is_earlier_student = student.is_new and student.was_taken
            steps = QUICK_STEPS if is_earlier_student and not is_last else CAREFUL_STEPS
            found, are_returns = self._compare(learner.snapshot(self._statistics), agent, steps)
            if is_taken := found.doubt <= (QUICK_DOUBT if is_earlier_student else CAREFUL_DOUBT):
                student.keep()

        self.report = {"refine/imitation_error": errors.root_mean_square}
        self.report["refine/student_taken"] = float(is_taken)
        if are_returns:
            self.report["refine/bare_return"] = np.mean(found.student if is_taken else found.agent)
        if self._returns:
            self.report["refine/refined_return"] = np.mean(self._returns)
        if self._noise.is_gusty and self._taught:
            deviation = self._noise.deviation * math.sqrt(FOLLOWED / max(errors.median, 1e-6))
            self._noise = Exploration(min(max(deviation, LEAST_NOISE), MOST_NOISE), True)
        self.policy, self._taught, self._returns = (
            learner.snapshot(self._statistics),
            self.steps,
            [],
        )
        self._instruct(errors.root_mean_square)

    def _fit(self, agent: Policy, effort: int) -> Errors:
        steps, fresh = self._experience.steps(), self.steps - self._taught
        if not steps.is_label.any():
            raise RuntimeError(
                "Every refinement failed, so there is nothing to imitate. Run check_task."
            )
        inputs = agent.normalize(np.concatenate(steps.observations))
        rewards = np.where(np.isfinite(steps.rewards), steps.rewards, 0)
        rewards /= self._learner.reward_scale(self._statistics)
        count = math.ceil(effort * self._gradient_steps * max(fresh, SHORTEST_ROUND) / 1000)
        return self._student.fit(steps, inputs, rewards, fresh, count)

    def _compare(self, student: Policy, agent: Policy, steps: int) -> tuple[Comparison, bool]:
        """On a copy, whose scores are returns; or else on the equations."""
        learner, seed = self._learner, int(self._random.integers(2**30))
        try:
            options = (student, agent), learner.batch_transforms(), seed, steps, self._longest
            return learner.visit_first(functools.partial(compare, *options)), True
        except Exception as error:  # the user's own code may raise anything on a copy
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"The agent cannot be tried on a copy of the environment: {error}. So it is "
                    "only judged on the task's equations, and its bare return is not logged. "
                    "Afterwards, compare it with the agent that you began with.",
                    stacklevel=2,
                )
        scores = learner.reach.call(lambda t: [t.rehearse(policy) for policy in (student, agent)])
        return Comparison(*np.hstack(scores)), False

    def _instruct(self, error: float) -> None:
        """Give the wrappers the policy, the noise and the caution for the next round."""
        noise, caution = self._noise, CAUTION * min(error, MOST_ERROR) ** 2
        self._learner.update(self.policy)
        self._learner.reach.call(lambda training: training.teach(noise, caution))

    def _count_episodes(self, rewards: Array, is_last: Array) -> None:
        self._so_far = self._so_far + np.array([rewards, np.ones(len(rewards))])
        self._returns += self._so_far[0, is_last].tolist()
        self._longest = int(self._so_far[1, is_last].max(initial=self._longest))
        self._so_far[:, is_last] = 0


def outcomes_of(rewards: Array, dones: Array, infos: Sequence[dict[str, Any]]) -> tuple[Any, ...]:
    """The step of an SB3 `VecEnv`, as `Teacher.see` takes it after the observations."""
    is_cut = np.array([info.get("TimeLimit.truncated", False) for info in infos], bool)
    return [info["refine"] for info in infos], rewards, dones & ~is_cut, dones

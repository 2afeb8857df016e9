"""`imitate`: the teacher, with a loop of its own."""

import functools
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import configure_logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from tqdm.auto import tqdm

from gym_newton_refine._arrays import Array, unflatten, whole_number
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.training.learner import Learner
from gym_newton_refine.training.teacher import GRADIENT_STEPS, Teacher, outcomes_of
from gym_newton_refine.wrappers.training import Training

Agent = TypeVar("Agent", bound=BaseAlgorithm)


@interruptible()
def imitate(
    model: Agent,
    env: Any,
    total_timesteps: int,
    *,
    exploration: float | None = None,
    gradient_steps: int = GRADIENT_STEPS,
    learning_rate: float | None = None,
    seed: int | None = None,
    progress_bar: bool = True,
) -> Agent:
    """Teach a model, in place, in a refined environment that need not be its own.

    This is what ``model.learn(total_timesteps, callback=RefineCallback())`` does: see
    docs/training.md. After Ctrl-C, the model is the best that was found until then.

    Args:
        model: An SB3 model with continuous actions, trained or not.
        env: A `NewtonRefine`, a batched twin of it, or a vector of environments that each have one.
        total_timesteps: The number of environment steps, over all environments.
        exploration: The standard deviation of a white noise on the applied actions, in half action
            ranges. By default, the noise follows the agent's own errors.
        gradient_steps: The actor's Adam steps for each 1,000 timesteps. The last round takes four
            times its share.
        learning_rate: Adam's rate for the actor. By default, it follows the error that is left.
        seed: For the environments, the noise and the batches. By default, the model's.
        progress_bar: Show one.

    Returns:
        The model.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from gym_newton_refine import NewtonRefine
        >>> model = PPO("MlpPolicy", "Pendulum-v1", seed=0)
        >>> env = NewtonRefine(gym.make("Pendulum-v1"))
        >>> model = imitate(model, env, 200, gradient_steps=10, progress_bar=False)
    """
    whole_number("total_timesteps", total_timesteps, 1)
    whole_number("gradient_steps", gradient_steps, 1)
    if not (
        (exploration is None or 0 <= exploration < math.inf)
        and (learning_rate is None or 0 < learning_rate < math.inf)
    ):
        raise ValueError(
            f"exploration must be zero or more and learning_rate positive, "
            f"not {exploration} and {learning_rate}."
        )
    if not isinstance(model, BaseAlgorithm) or hasattr(model.policy, "lstm_actor"):
        raise TypeError(
            f"imitate needs an SB3 model that is not recurrent, not {type(model).__name__}."
        )
    seed = model.seed if seed is None else seed
    if not isinstance(env, VecEnv | gym.vector.VectorEnv):
        env = DummyVecEnv([functools.partial(lambda single: single, env)])
    if isinstance(env, VecEnv):
        env.seed(seed)
    first = env.reset() if isinstance(env, VecEnv) else env.reset(seed=seed)[0]
    learner = Learner(model, env, first)
    statistics = learner.reach.call(Training.statistics)[0]
    teacher = Teacher(
        learner, total_timesteps, seed, exploration, gradient_steps, learning_rate, statistics
    )
    fly = _flights if isinstance(env, VecEnv) else _vector_flights
    flights = fly(env, learner, teacher, first)
    logger = _logger_of(model)
    # A later `learn` must not go on from an observation that is stale.
    model._last_obs = None  # noqa: SLF001
    with (
        teacher.teaching(),
        tqdm(total=total_timesteps, unit="step", disable=not progress_bar) as bar,
    ):
        while teacher.steps < total_timesteps:
            if teacher.see(*next(flights)):
                for name, value in teacher.report.items():
                    logger.record(name, value)
                logger.dump(teacher.steps)
                returns = {k[7:]: v for k, v in teacher.report.items() if k.endswith("_return")}
                bar.set_postfix(returns, refresh=False)
            bar.update(min(teacher.steps, total_timesteps) - bar.n)
    return model


def _logger_of(model: BaseAlgorithm) -> Logger:
    """The one that `learn` would use."""
    if model._custom_logger:  # noqa: SLF001
        return model.logger
    return configure_logger(model.verbose, model.tensorboard_log, "imitate")


Flights = Iterator[tuple[Any, ...]]  # the arguments of `Teacher.see`


def _flights(env: Any, learner: Learner, teacher: Teacher, observations: Any) -> Flights:
    while True:
        rows = learner.rows(observations)
        observations, rewards, dones, infos = env.step(_actions(teacher.policy, rows))
        yield rows, *outcomes_of(rewards, dones, infos)


def _vector_flights(env: Any, learner: Learner, teacher: Teacher, observations: Any) -> Flights:
    manual = getattr(env.unwrapped, "autoreset_mode", None) is gym.vector.AutoresetMode.DISABLED
    while True:
        rows = learner.rows(observations)
        observations, rewards, terminated, truncated, info = env.step(
            _actions(teacher.policy, rows)
        )
        reports = [_report_in(info, index) for index in range(env.num_envs)]
        yield rows, reports, rewards, terminated, terminated | truncated
        if manual and (terminated | truncated).any():
            observations, _ = env.reset(options={"reset_mask": terminated | truncated})


def _report_in(info: dict[str, Any], index: int) -> dict[str, Any] | None:
    """One environment's. A batch that resets in the same step keeps the last one apart."""
    for part in (info, info.get("final_info", {})):
        if "refine" in part and part["_refine"][index]:
            return {key: column[index] for key, column in part["refine"].items()}
    return None


def _actions(policy: Policy, rows: Array) -> Array:
    return unflatten(policy.act(rows)[0], policy.spaces.action_shape or (-1,))  # type: ignore[no-any-return]

"""`imitate`: DAgger, with the refinement as the expert."""

import functools
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from tqdm.auto import tqdm

from gym_newton_refine._arrays import Array, flat_bounds, layout_of, unflatten, whole_number
from gym_newton_refine.engines.status import PLANNED, Status
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.training.learner import Learner
from gym_newton_refine.wrappers.training import Training

Agent = TypeVar("Agent", bound=BaseAlgorithm)

ROUND = 1000  # timesteps
BATCH = 256


def imitate(
    model: Agent,
    env: Any,
    total_timesteps: int,
    *,
    exploration: float = 0.05,
    gradient_steps: int = 1000,
    learning_rate: float = 2e-3,
    seed: int | None = None,
    progress_bar: bool = True,
) -> Agent:
    """Train a model's actor, in place, on the refinements of its own actions.

    In each round of 1,000 timesteps the agent flies refined, and its actor is then fitted to all
    the refined actions so far. The critic and the exploration noise of the model are left alone.

    Args:
        model: An SB3 model with continuous actions, trained or not.
        env: A `NewtonRefine`, a batched twin of it, or a vector of environments that each have one.
        total_timesteps: The number of environment steps, over all environments.
        exploration: The standard deviation of the noise on the applied actions, in half action
            ranges. It shows the actor how to recover.
        gradient_steps: The number of Adam steps in each round. The last takes four times that.
        learning_rate: Adam's rate at the start of each round.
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
    if not (0 <= exploration < math.inf and 0 < learning_rate < math.inf):
        raise ValueError(
            f"exploration must be zero or more and learning_rate positive, "
            f"not {exploration} and {learning_rate}."
        )
    if not isinstance(model, BaseAlgorithm) or hasattr(model.policy, "lstm_actor"):
        raise TypeError(
            f"imitate needs an SB3 model that is not recurrent, not {type(model).__name__}."
        )
    seed = model.seed if seed is None else seed
    random = np.random.default_rng(seed)
    if not isinstance(env, VecEnv | gym.vector.VectorEnv):
        env = DummyVecEnv([functools.partial(lambda single: single, env)])
    if isinstance(env, VecEnv):
        env.seed(seed)
    first = env.reset() if isinstance(env, VecEnv) else env.reset(seed=seed)[0]
    learner = Learner(model, env, first)
    statistics = learner.reach.call(Training.statistics)[0]
    current = [learner.snapshot(statistics)]  # the flights read this, and go on across rounds
    learner.update(current[0])
    fly = _flights if isinstance(env, VecEnv) else _vector_flights
    flights = fly(env, learner, current, first)
    samples: list[tuple[Array, Array]] = []
    steps = 0
    learner.reach.call(lambda training: training.explore(exploration))
    try:
        with tqdm(total=total_timesteps, unit="step", disable=not progress_bar) as bar:
            while steps < total_timesteps:
                end = min(steps + ROUND, total_timesteps)
                while steps < end:
                    observations, actions, planned = next(flights)
                    samples.append((observations[planned], actions[planned]))
                    steps += len(planned)
                observations, actions = map(np.concatenate, zip(*samples, strict=True))
                if not len(actions):
                    raise RuntimeError(
                        "Every refinement failed, so there is nothing to imitate. Run check_task."
                    )
                samples = [(observations, actions)]
                count = gradient_steps * (4 if steps >= total_timesteps else 1)
                normalizer = learner.snapshot(statistics).normalizer
                inputs = observations if normalizer is None else normalizer(observations)
                loss = _fit(model, inputs, actions, count, learning_rate, random)
                current[0] = learner.snapshot(statistics)
                learner.update(current[0])
                bar.set_postfix(loss=loss, refresh=False)
                bar.update(min(steps, total_timesteps) - bar.n)
    finally:
        learner.reach.call(lambda training: training.explore(0.0))
        # A later `learn` must not go on from an observation that is stale.
        model._last_obs = None  # noqa: SLF001
    return model


Flights = Iterator[tuple[Array, Array, Array]]  # raw observations, refined actions, which to use


def _flights(env: Any, learner: Learner, current: list[Policy], observations: Any) -> Flights:
    while True:
        rows = learner.rows(observations)
        observations, _, _, infos = env.step(_actions(current[0], rows))
        reports = [info["refine"] for info in infos]
        actions = np.array([report.get("refined", report["applied"]) for report in reports])
        yield rows, actions, np.array([report["status"] in PLANNED for report in reports])


def _vector_flights(
    env: Any, learner: Learner, current: list[Policy], observations: Any
) -> Flights:
    manual = getattr(env.unwrapped, "autoreset_mode", None) is gym.vector.AutoresetMode.DISABLED
    while True:
        rows = learner.rows(observations)
        observations, _, terminated, truncated, info = env.step(_actions(current[0], rows))
        if report := info.get("refine"):  # absent while every environment is resetting
            statuses = zip(info["_refine"], report["status"], strict=True)
            planned = [stepped and Status(status) in PLANNED for stepped, status in statuses]
            yield rows, report.get("refined", report["applied"]), np.array(planned)
        if manual and (terminated | truncated).any():
            observations, _ = env.reset(options={"reset_mask": terminated | truncated})


def _actions(policy: Policy, rows: Array) -> Array:
    return unflatten(policy.act(rows)[0], policy.spaces.action_shape or (-1,))  # type: ignore[no-any-return]


def _fit(
    model: BaseAlgorithm,
    rows: Array,
    actions: Array,
    steps: int,
    learning_rate: float,
    random: np.random.Generator,
) -> float:
    """Regress the deterministic action on the labels, in half action ranges. Returns the loss."""
    actor: Any = model.policy
    low, high = flat_bounds(actor.action_space)
    layout = layout_of(actor.observation_space) or actor.observation_space.shape
    inputs, labels, centre, half_range = (
        torch.as_tensor(values, dtype=torch.float32, device=actor.device)
        for values in (
            rows,
            actor.scale_action(actions).clip(-1, 1).reshape(len(rows), -1),
            (high + low) / 2,
            (high - low) / 2,
        )
    )
    actor.set_training_mode(False)  # fit the network as `predict` runs it
    optimizer = torch.optim.Adam(actor.parameters(), learning_rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for chosen in random.integers(len(rows), size=(steps, BATCH)):
        batch = unflatten(inputs[chosen], layout)  # type: ignore[arg-type]
        output = actor._predict(batch, deterministic=True).reshape(BATCH, -1)  # noqa: SLF001
        scaled = output if actor.squash_output else (output - centre) / half_range
        # Huber, so that the rare saturated label does not outweigh the fine corrections.
        loss = torch.nn.functional.smooth_l1_loss(scaled, labels[chosen], beta=0.2)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    optimizer.zero_grad()
    if hasattr(actor, "actor_target"):
        actor.actor_target.load_state_dict(actor.actor.state_dict())
    return float(loss.detach())

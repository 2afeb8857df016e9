"""`imitate`: DAgger, with the refinement as the expert."""

import math
from collections.abc import Iterator
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize
from tqdm.auto import tqdm

from gym_newton_refine._arrays import Array, flatten, unflatten, whole_number
from gym_newton_refine.engines.status import PLANNED, Status
from gym_newton_refine.policies.load import read_policy, warn_if_slow
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.training.reach import call_wrappers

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
    statistics = call_wrappers(env, "_statistics")[0]
    if isinstance(env, VecEnv):
        statistics = unwrap_vec_normalize(env) or statistics

    policy = read_policy(model, statistics)
    warn_if_slow(policy, model)
    call_wrappers(env, "_follow_learner", policy)
    current = [policy]  # the flights read this, so that they go on across rounds
    flights = (
        _vector_flights(env, current, seed)
        if isinstance(env, gym.vector.VectorEnv)
        else _flights(env, current, seed)
    )
    samples: list[tuple[Array, Array]] = []
    steps = 0
    call_wrappers(env, "_explore", exploration)
    try:
        with tqdm(total=total_timesteps, unit="step", disable=not progress_bar) as bar:
            while steps < total_timesteps:
                end = min(steps + ROUND, total_timesteps)
                while steps < end:
                    observations, actions, planned = next(flights)
                    samples.append((observations[planned], actions[planned]))
                    steps += len(planned)
                observations, actions = (
                    np.concatenate(column) for column in zip(*samples, strict=True)
                )
                if not len(actions):
                    raise RuntimeError(
                        "Every refinement failed, so there is nothing to imitate. Run check_task."
                    )
                samples = [(observations, actions)]
                count = gradient_steps * (4 if steps >= total_timesteps else 1)
                loss = _fit(
                    model,
                    read_policy(model, statistics),
                    observations,
                    actions,
                    count,
                    learning_rate,
                    random,
                )
                current[0] = read_policy(model, statistics)
                call_wrappers(env, "_follow_learner", current[0])
                bar.set_postfix(loss=loss, refresh=False)
                bar.update(min(steps, total_timesteps) - bar.n)
    finally:
        call_wrappers(env, "_explore", 0.0)
        # A later `learn` must not go on from an observation that is stale.
        model._last_obs = None  # noqa: SLF001
    return model


Flights = Iterator[
    tuple[Array, Array, Array]
]  # raw observations, refined actions, and which to use


def _flights(env: Any, current: list[Policy], seed: int | None) -> Flights:
    venv = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
    normalize = unwrap_vec_normalize(venv)
    venv.seed(seed)
    observations = venv.reset()
    while True:
        rows = _rows(
            normalize.get_original_obs() if normalize else observations, current[0], venv.num_envs
        )
        observations, _, _, infos = venv.step(current[0].act(rows)[0])
        reports = [info["refine"] for info in infos]
        actions = np.array([report.get("refined", report["applied"]) for report in reports])
        yield rows, actions, np.array([report["status"] in PLANNED for report in reports])


def _vector_flights(env: Any, current: list[Policy], seed: int | None) -> Flights:
    manual = getattr(env.unwrapped, "autoreset_mode", None) is gym.vector.AutoresetMode.DISABLED
    observations, _ = env.reset(seed=seed)
    while True:
        rows = _rows(observations, current[0], env.num_envs)
        observations, _, terminated, truncated, info = env.step(current[0].act(rows)[0])
        if report := info.get("refine"):  # absent while every environment is resetting
            planned = [
                stepped and Status(status) in PLANNED
                for stepped, status in zip(info["_refine"], report["status"], strict=True)
            ]
            yield rows, report.get("refined", report["applied"]), np.array(planned)
        if manual and (terminated | truncated).any():
            observations, _ = env.reset(options={"reset_mask": terminated | truncated})


def _rows(observations: Any, policy: Policy, count: int) -> Array:
    return flatten(observations, policy.spaces.layout).reshape(count, -1).copy()


def _fit(
    model: BaseAlgorithm,
    snapshot: Policy,
    observations: Array,
    actions: Array,
    steps: int,
    learning_rate: float,
    random: np.random.Generator,
) -> float:
    """Regress the deterministic action on the labels, in half action ranges. Returns the loss."""
    actor: Any = model.policy
    spaces, space = snapshot.spaces, actor.action_space
    rows = observations if snapshot.normalizer is None else snapshot.normalizer(observations)
    inputs, labels, centre, half_range = (
        torch.as_tensor(values, dtype=torch.float32, device=actor.device)
        for values in (
            rows,
            actor.scale_action(actions).clip(-1, 1),
            (space.high + space.low) / 2,
            (space.high - space.low) / 2,
        )
    )
    actor.set_training_mode(False)  # fit the network as `predict` runs it
    optimizer = torch.optim.Adam(actor.parameters(), learning_rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for chosen in random.integers(len(rows), size=(steps, BATCH)):
        batch: Any = inputs[chosen]
        batch = (
            unflatten(batch, spaces.layout)
            if spaces.layout
            else batch.reshape(BATCH, *actor.observation_space.shape)
        )
        output = actor._predict(batch, deterministic=True)  # noqa: SLF001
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

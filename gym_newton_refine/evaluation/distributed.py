"""Spread pairs of episodes over Ray."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

from gym_newton_refine.evaluation.episodes import Episode, Pairs


def fly_on_ray(
    arguments: tuple[Any, ...], seeds: Sequence[int], address: str | None
) -> Iterator[tuple[Episode, Episode]]:
    """Yield the pairs in the seeds' order. A Ray that is already connected is left running."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError as error:
        raise ImportError("Spreading episodes needs Ray. Run `pip install ray`.") from error

    ours = not ray.is_initialized()
    if ours:
        ray.init(address) if address else ray.init("local", include_dashboard=False)
    elif address:
        raise ValueError(
            f"Ray is already connected. Pass ray=True to use it, "
            f"or shut it down to reach {address}."
        )
    workers: list[Any] = []
    try:
        count = min(len(seeds), max(int(ray.cluster_resources().get("CPU", 1)), 1))
        # No reserved CPUs: on a busy cluster, a worker that never starts would stall the rest.
        workers = [
            ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(Pairs).remote(*arguments)
            for _ in range(count)
        ]
        for pair in [workers[i % count].fly.remote(seed) for i, seed in enumerate(seeds)]:
            yield ray.get(pair)
    finally:
        for worker in workers:
            ray.kill(worker)
        if ours:
            ray.shutdown()

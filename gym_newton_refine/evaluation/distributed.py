"""Spread work over Ray."""

import contextlib
import importlib.util
import os
import site
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle

_HOMES = ("HOME", "USERPROFILE")


class _Worker:
    """Builds its function once, with the home folder that the caller really has."""

    def __init__(self, build: bytes, homes: dict[str, str | None]) -> None:
        _put_back(homes)
        self._build, self._function = build, None

    def call(self, argument: Any) -> Any:
        self._function = self._function or cloudpickle.loads(self._build)()
        return self._function(argument)  # type: ignore[misc]


@contextlib.contextmanager
def ray_map(
    build: Callable[[], Callable[[Any], Any]], most_workers: int, address: str | None
) -> Iterator[tuple[Callable[[Sequence[Any]], Iterator[Any]], int]]:
    """Give a `map`, in order, of the function that each worker builds; and how many there are.

    A Ray that is already connected is left running.
    """
    advice = "Pass the environment's id, or a function that makes it, in place of an instance."
    try:
        sent = cloudpickle.dumps(build)
    except Exception as error:
        raise ValueError(
            f"The environment, task or policy cannot be sent to Ray ({error}). {advice}"
        ) from error
    with _connected(address) as (ray, homes):
        count = min(most_workers, max(int(ray.cluster_resources().get("CPU", 1)), 1))
        # No reserved CPUs: on a busy cluster, a worker that never starts would stall the rest.
        actor = ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(_Worker)
        workers = [actor.remote(sent, homes) for _ in range(count)]

        def spread(arguments: Sequence[Any]) -> Iterator[Any]:
            for result in [workers[i % count].call.remote(a) for i, a in enumerate(arguments)]:
                try:
                    yield ray.get(result)
                except ray.exceptions.RayError as error:
                    cause = getattr(error, "cause", error)
                    raise RuntimeError(
                        f"A Ray worker failed ({cause!r}). Its machine needs this package and the "
                        f"environment's. A simulator's connection does not travel. {advice}"
                    ) from error

        try:
            yield spread, count
        finally:
            for worker in workers:
                ray.kill(worker)


@contextlib.contextmanager
def _connected(address: str | None) -> Iterator[tuple[Any, dict[str, str | None]]]:
    """Ray, and the variables that its workers must put back."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError as error:
        raise ImportError("Spreading episodes needs Ray. Run `pip install ray`.") from error

    if ray.is_initialized():
        if address:
            raise ValueError(
                f"Ray is already connected. Pass ray=True to use it, "
                f"or shut it down to reach {address}."
            )
        yield ray, {}
        return
    with tempfile.TemporaryDirectory(prefix="gym-newton-refine-") as home:
        try:
            if address:
                _join(ray, address)
            else:
                _start_on_loopback(ray, Path(home))
            yield ray, {} if address else {name: os.environ.get(name) for name in _HOMES}
        finally:
            ray.shutdown()


def _join(ray: Any, address: str) -> None:
    if address.startswith("ray://") and not importlib.util.find_spec("grpc"):
        raise ImportError(
            f"The address {address} needs Ray Client. Run `pip install 'ray[client]'`; or, on a "
            "machine of the cluster, pass its head's host:port, where the port is usually 6379."
        )
    ray.init(address)


def _start_on_loopback(ray: Any, home: Path) -> None:
    """Left alone, Ray listens on the network, and asks cloud metadata servers where it runs.

    It does the second even with its usage reports off, unless its home has a cluster's
    configuration. Its processes take these variables as they start.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    variables = dict.fromkeys(_HOMES, str(home)) | {
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, despite its name
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    constants = importlib.import_module("ray._private.ray_constants")  # read at import
    before, clustered = dict(os.environ), constants.ENABLE_RAY_CLUSTER
    os.environ.update(variables)
    constants.ENABLE_RAY_CLUSTER = False  # type: ignore[attr-defined]
    try:
        ray.init("local", include_dashboard=False)
    finally:
        constants.ENABLE_RAY_CLUSTER = clustered  # type: ignore[attr-defined]
        _put_back({name: before.get(name) for name in variables})


def _put_back(variables: dict[str, str | None]) -> None:
    for name, value in variables.items():
        os.environ.pop(name, None)
        os.environ.update({} if value is None else {name: value})

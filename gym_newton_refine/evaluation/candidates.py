"""The settings that `tune` searches, and the values that it tries."""

from collections.abc import Mapping
from typing import Any

from gym_newton_refine.description import Description
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.settings import MAX_HORIZON


def neighbours(
    controller: Controller[Any, Any], settings: Mapping[str, Any], fixed: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """The settings that differ from these by one rung of one ladder, most promising first."""
    found = []
    for name, (default, ladder) in _ladders(controller).items():
        if fixed.get(name) is not None:
            continue
        rungs = sorted({default, *ladder})
        at = rungs.index(settings.get(name, default))
        for value in rungs[max(at - 1, 0) : at] + rungs[at + 1 : at + 2]:
            others = {key: kept for key, kept in settings.items() if key != name}
            found.append(others if value == default else others | {name: value})
    return found


def _ladders(controller: Controller[Any, Any]) -> dict[str, tuple[Any, list[Any]]]:
    """Each setting's value by default, and its other values."""
    settings, horizon = controller.settings, controller.settings.horizon
    shortest = max(settings.optimized_stages, 1)
    horizons = [min(max(round(horizon * f), shortest), MAX_HORIZON) for f in (0.25, 0.5, 2, 4)]
    if not isinstance(controller.task, Description):
        return {
            "proximity": (settings.proximity, [0.0, 1.0, 3.0, 7.0, 15.0, 31.0]),
            "tail": (controller.engine.objective.tail, [0, 20, 50, 100]),
            "horizon": (horizon, horizons[1:3]),
            "linearizations": (settings.linearizations or 1, [1, 2]),
        }
    tail = controller.engine.model.horizon - horizon
    ladders: dict[str, tuple[Any, list[Any]]] = {
        "horizon": (horizon, horizons),
        "tail": (tail, [0, horizon, min(3 * horizon, MAX_HORIZON)]),
    }
    if settings.engine != "acados":
        ladders["proximity"] = (settings.proximity, [0.0, 1.0, 10.0, 100.0])
        ladders["keep_plan"] = (bool(settings.keep_plan), [True])
    return ladders

"""The files of an export: the native engine's own C, the template round it, and the numbers."""

import posixpath
import re
from pathlib import Path

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.native.build import SOURCES
from gym_newton_refine.engines.native.codegen import model_header
from gym_newton_refine.engines.native.definitions import estimator_headers, layout_checks
from gym_newton_refine.engines.status import STATUSES
from gym_newton_refine.exporting import data
from gym_newton_refine.exporting.inputs import index_names, input_places
from gym_newton_refine.exporting.literals import initializer
from gym_newton_refine.exporting.names import check_clashes, renamed
from gym_newton_refine.model.records import slot_type
from gym_newton_refine.policies.network import NetworkPolicy

_TEMPLATE = Path(__file__).parent / "template"
_GENERATED = "/* Written by gym-newton-refine. Export again rather than edit it. */"


def project(engine: ModelEngine, episode: Array, name: str) -> dict[str, str]:
    """Each file's text, by its path in the folder."""
    values, files = _values(engine), {}
    for path in sorted(_TEMPLATE.rglob("*")):
        if path.is_file():
            text = re.sub(r"@(\w+)@", lambda at: values[at[1]], path.read_text(encoding="utf-8"))
            files[path.relative_to(_TEMPLATE).as_posix()] = text
    headers = _included("host/single.h", "estimator/update.h")
    files |= {f"src/step/{file}": text for file, text in headers.items()}
    for file, lines in _generated(engine, episode).items():
        files[file] = "\n".join([_GENERATED, *lines, ""])
    sources = (text for file, text in files.items() if file.endswith((".c", ".h")))
    check_clashes("\n".join(sources), name)
    return {renamed(file, name): renamed(text, name) for file, text in files.items()}


def _values(engine: ModelEngine) -> dict[str, str]:
    """Of the template's @NAMES@."""
    task, model = engine.model.task, engine.model
    numbers = {
        "OBSERVATIONS": task.ny,
        "ACTIONS": task.nu,
        "STATES": task.nx,
        "PARAMETERS": task.parameters.size,
        "REFERENCES": task.reference.shape[1],
        "INPUTS": sum(map(len, input_places(task))),
        "PERIOD": task.dt or 0.0,
        "HORIZON": model.horizon,
        "HAS_CORRECTED": len(engine.models) > 1,
        "FLOATS": data.FLOATS,
    }
    names = ", ".join(f'"{status}"' for status in STATUSES)
    texts = {"STATUS_NAMES": names, "INDEX_NAMES": index_names(task)}
    return {key: initializer(value) for key, value in numbers.items()} | texts


def _generated(engine: ModelEngine, episode: Array) -> dict[str, list[str]]:
    policy = engine.policy if isinstance(engine.policy, NetworkPolicy) else None
    widths = [size for layer in policy.layers for size in layer.weight.shape] if policy else [1, 1]
    sizes = {"MAX_LAYERS": len(widths) // 2, "MAX_WIDTH": max(widths)}
    layout = layout_checks({"Slot": slot_type(engine.model)})
    files = {
        "src/step/base/constants.h": [estimator_headers(engine.model, **sizes)["constants.h"]],
        "src/data/task.h": [*data.task_header(engine.model), layout],
        "src/data/policy.h": data.policy_header(policy, engine.memory),
        "check/episode.h": data.episode_header(episode),
    }
    for kind, model in zip(("plain", "corrected"), engine.models, strict=False):
        files[f"src/data/{kind}_model.h"] = [model_header(model)]
        files[f"src/data/{kind}_settings.h"] = data.settings_header(model)
    return files


def _included(*headers: str) -> dict[str, str]:
    """These headers of the native engine, and all that they include."""
    found: dict[str, str] = {}
    waiting = list(headers)
    while waiting:
        if (name := waiting.pop()) not in found and (SOURCES / name).is_file():
            found[name] = (SOURCES / name).read_text(encoding="utf-8")
            included = re.findall(r'#include "(.+?)"', found[name])
            waiting += [posixpath.normpath(f"{name}/../{path}") for path in included]
    return found

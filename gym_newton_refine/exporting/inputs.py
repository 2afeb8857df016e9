"""The values that an exported controller has to be given, as Python would read them itself."""

import re
from collections.abc import Sequence

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.equations import Equations

_LONGEST = 40


def input_places(task: Equations) -> tuple[list[int], list[int]]:
    """The states, and then the parameters, that make up the inputs."""
    readout = task.readout
    return (list(readout.hidden_states), list(readout.hidden_parameters)) if readout else ([], [])


def inputs_at(task: Equations, state: Array) -> Array:
    states, parameters = input_places(task)
    return np.concatenate([state[states], task.parameters[parameters]])


def index_names(task: Equations) -> str:
    """An enumeration for each array whose entries are named after attributes."""
    if task.readout is None:
        return ""
    (states, parameters), names = input_places(task), task.readout.names
    inputs = [*(names["x"][i] for i in states), *(names["p"][i] for i in parameters)]
    groups = {"INPUT": inputs, "PARAMETER": names["p"], "REFERENCE": names["r"]}
    lines = ["", "/* The places in those arrays, by the names of the environment's attributes. */"]
    for group, entries in groups.items():
        words = [f"  EXPORTED_{group}_{word}," for word in _identifiers(entries)]
        lines += ["enum {", *words, "};"] if words else []
    return "\n".join([*lines, ""])


def _identifiers(names: Sequence[str]) -> list[str]:
    """Only capital letters, digits and underscores get through."""
    words: list[str] = []
    for name in names:
        word = "_".join(re.findall("[A-Z0-9]+", name.upper()))[:_LONGEST] or "VALUE"
        word = word.replace("EXPORTED", "X")  # which would be taken for the template's prefix
        while word in words:
            word += "_2"
        words.append(word)
    return words

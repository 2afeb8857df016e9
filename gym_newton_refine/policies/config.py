"""Read a run's YAML files as plain data. Nothing that a file names is imported or constructed."""

import json
from pathlib import Path
from typing import Any

import yaml

from gym_newton_refine._messages import warn

_PYTHON = "tag:yaml.org,2002:python/"
_MAPPINGS = ("object/apply:collections.OrderedDict", "object/new:collections.OrderedDict")


class Unread(str):
    """Stands in for an object that only running code could build. It is the tag's text."""


class _Loader(yaml.SafeLoader):
    pass


def read_config(path: Path) -> dict[str, Any]:
    """The file's top-level mapping. One that cannot be read is empty, with a warning."""
    try:
        content = yaml.load(_decoded(path.read_bytes()), _Loader)
    except (yaml.YAMLError, OSError, ValueError, TypeError, RecursionError) as error:
        content = error
    if isinstance(content, dict | None):
        return content or {}
    cause = " ".join(str(content).split()) if isinstance(content, Exception) else "it is no mapping"
    warn(f"{path} cannot be read ({cause[:300]}), so its settings are not used. Restore it.")
    return {}


def _decoded(data: bytes) -> str:
    """UTF-8, -16 or -32, with or without a mark, as JSON and YAML both detect them."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:  # a legacy code page, in which only comments and paths differ
        text = data.decode("cp1252", errors="replace")
    return text.rstrip("\x1a\0")


def _tagged(loader: _Loader, tag: str, node: Any) -> Any:
    kind = tag.removeprefix(_PYTHON)
    if kind in _MAPPINGS and isinstance(node, yaml.SequenceNode):
        return dict(*loader.construct_sequence(node, deep=True))
    if kind == tag and isinstance(node, yaml.MappingNode):  # such as Munch's own
        return loader.construct_mapping(node, deep=True)
    if kind == "tuple":
        return tuple(loader.construct_sequence(node, deep=True))
    return kind.removeprefix("name:") if kind.startswith("name:") else Unread(kind)


_Loader.add_multi_constructor("", _tagged)

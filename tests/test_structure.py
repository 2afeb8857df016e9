"""The rules of docs/development.md that a program can check."""

import ast
import collections
import re
import shutil

import pytest
from support import ROOT, double_integrator, linear

from gym_newton_refine import Refiner
from gym_newton_refine.engines.native import build

PACKAGE = ROOT / "gym_newton_refine"
ORDER = (
    "_arrays _interrupts _messages _stored settings symbolic reading problem task_data task "
    "stack policies model "
    "estimator engines sandbox tracing simulators simulator choose refiner tasks envs wrappers "
    "training evaluation identification exporting __init__ cli"
).split()
C_ORDER = ["base", "network", "solver", "estimator", "simulator", "host"]


def imports(path):
    """The modules and names that a file imports from the package, without its prefix."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gym_newton_refine."):
            yield from (f"{node.module}.{name.name}".split(".")[1:] for name in node.names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert not [name for name in imports(path) if ORDER.index(name[0]) > own], path
    for path in build.SOURCES.rglob("*.[ch]"):
        folders = re.findall(r'#include "\.\./(\w+)/', path.read_text(encoding="utf-8"))
        assert set(folders) <= set(C_ORDER[: C_ORDER.index(path.parent.name)]), path


def test_no_folder_holds_too_much():
    sources = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".c", ".h")]
    lines = collections.Counter()
    for path in sources:
        lines[path.relative_to(PACKAGE).parts[0]] += path.read_text(encoding="utf-8").count("\n")
    assert max(lines.values()) <= 0.3 * lines.total()
    assert max(collections.Counter(path.parent for path in sources).values()) <= 20


def test_one_place_asks_which_kind_a_task_is():
    asks = re.compile(r"isinstance\([^)]*\b(Equations|SimulatorDescription|SimulatorTask)\b")
    found = [path.name for path in PACKAGE.rglob("*.py") if asks.search(path.read_text("utf-8"))]
    assert found == ["choose.py"]


def test_the_step_is_built_and_runs_without_the_estimator(tmp_path, monkeypatch):
    for path in (PACKAGE / "engines" / "reference").glob("*.py"):
        assert not [name for name in imports(path) if name[0] == "estimator"], path
    shutil.copytree(build.SOURCES, tmp_path / "c", ignore=shutil.ignore_patterns("estimator"))
    monkeypatch.setattr(build, "SOURCES", tmp_path / "c")
    native, reference = (
        Refiner(double_integrator(), linear([[-1.0, -1.0]]), engine=engine).refine([1, 0])
        for engine in ("native", "reference")
    )
    assert native.controls == pytest.approx(reference.controls, abs=1e-5)

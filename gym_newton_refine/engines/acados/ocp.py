"""State a model as an acados OCP, and build its solver into the cache."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._messages import saying_if_slow
from gym_newton_refine.engines.acados import versions
from gym_newton_refine.engines.acados.install import load
from gym_newton_refine.engines.cache import cache_folder, digest
from gym_newton_refine.engines.native.build import COMPILING, compiler
from gym_newton_refine.engines.native.codegen import model_header
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.rows import ABSENT

QP_ITERATIONS = 100  # for a converged QP


def make_solvers(model: Model, count: int) -> list[Any]:
    """Independent solvers for one model. A name taken from the content keeps models apart."""
    acados = Path(load().get_acados_path()).absolute()
    command, target = compiler()
    stamps = [f"{path}{path.stat().st_mtime}" for path in sorted(acados.glob("lib/libacados.*"))]
    sources = [Path(file).read_text(encoding="utf-8") for file in (__file__, versions.__file__)]
    bounds = np.hstack([model.augmented.state_bounds, model.augmented.control_bounds])
    numbers = repr((model.horizon, model.tuning.softness.tolist(), bounds.tolist()))
    name = "ocp_" + digest(model_header(model), numbers, *sources, *stamps, *command, target)
    folder = cache_folder("acados") / name
    if not folder.is_dir():
        with saying_if_slow(COMPILING):
            _build(_describe(model, name), acados, command, folder)
    solvers = [versions.open_solver(_describe(model, name), folder) for _ in range(count)]
    general = slice(model.rows.bounded.size, None)
    softness = model.tuning.softness[general]
    for solver in solvers:
        move_open_sides(solver, model, versions.infinity())
        if softness.size and model.settings.constraints == "soft":
            solver.cost_set(0, "Zl", 1 / softness)
            solver.cost_set(0, "Zu", 1 / softness)
    return solvers


def boxes(model: Model, far: float) -> dict[str, tuple[Array, Array, Array]]:
    """The bounded entries and their bounds, under acados's names. An open side is at ±`far`."""
    found, task = {}, model.augmented
    for kind, bounds in (("bu", task.control_bounds), ("bx", task.state_bounds)):
        closed = np.abs(bounds) < ABSENT
        index = np.flatnonzero(closed.any(axis=0))
        low, high = np.where(closed, bounds, [[-far], [far]])[:, index]
        found[kind] = index, low, high
    return found | {"bx_e": found["bx"]}


def move_open_sides(solver: Any, model: Model, far: float) -> None:
    """Put the numbers that stand for infinity at ±`far`."""
    sides, general = boxes(model, far), model.rows.active[:, model.rows.bounded.size :]
    for k in range(model.horizon + 1):
        for kind in ["bx"] * (k > 0) + ["bu"] * (k < model.horizon):
            index, low, high = sides[kind]
            if index.size:
                solver.constraints_set(k, f"l{kind}", low)
                solver.constraints_set(k, f"u{kind}", high)
        if rows := general[k].sum() if k == model.horizon else general[k].size:
            solver.constraints_set(k, "lh", np.full(rows, -far))
            if k < model.horizon:  # where a row does not apply, it is open on both sides
                solver.constraints_set(k, "uh", np.where(general[k], 0, far))


def _describe(model: Model, name: str) -> Any:
    ocp, nx = load().AcadosOcp(), model.nx
    x, u, r, p = model.augmented.symbols()
    stage, last = (ca.vertcat(x, u), r, p), (ca.vertcat(x, ca.SX.zeros(model.nu)), r, p)
    ocp.model.name, ocp.model.x, ocp.model.u = name, x, u
    ocp.model.disc_dyn_expr = model.dynamics.step_function(*stage)
    if r.numel() + p.numel():
        ocp.model.p = ca.vertcat(r, p)
        ocp.parameter_values = np.zeros(ocp.model.p.numel())

    # The same Gauss-Newton Hessians as the other engines. acados orders them u first.
    weights = [1, model.tuning.barrier]
    order = [*range(nx, nx + model.nu), *range(nx)]
    hessian = ca.tril2symm(model.objective.derivatives(*stage, weights, 0, 0)[1])[order, order]
    ocp.cost.cost_type = ocp.cost.cost_type_0 = ocp.cost.cost_type_e = "EXTERNAL"
    cost, rows = model.objective.values(*stage)
    ocp.model.cost_expr_ext_cost = ocp.model.cost_expr_ext_cost_0 = cost
    ocp.model.cost_expr_ext_cost_custom_hess = ocp.model.cost_expr_ext_cost_custom_hess_0 = hessian
    ocp.model.cost_expr_ext_cost_e = model.objective.terminal_value(*last)
    last_hessian = ca.tril2symm(model.objective.terminal_derivatives(*last, weights, 0, 0)[1])
    ocp.model.cost_expr_ext_cost_custom_hess_e = last_hessian[:nx, :nx]
    _constrain(ocp, model, rows, model.objective.values(*last)[1])

    options = ocp.solver_options
    options.nlp_solver_type, options.integrator_type = "SQP_RTI", "DISCRETE"
    options.qp_solver, options.hpipm_mode = "PARTIAL_CONDENSING_HPIPM", "SPEED"
    options.qp_solver_iter_max = QP_ITERATIONS
    options.hessian_approx = "GAUSS_NEWTON"
    versions.set_horizon(ocp, model.horizon)
    versions.keep_duals(ocp)
    return ocp


def _constrain(ocp: Any, model: Model, rows: ca.SX, last_rows: ca.SX) -> None:
    limits, infinity, bounds = ocp.constraints, versions.infinity(), model.rows.bounded.size
    limits.x0 = np.zeros(model.nx)
    for kind, (index, low, high) in boxes(model, infinity).items():
        if index.size:
            setattr(limits, f"idx{kind}", index)
            setattr(limits, f"l{kind}", low)
            setattr(limits, f"u{kind}", high)

    entries, first_row = np.unique(model.rows.bounded, return_index=True)
    state_rows = first_row[entries < model.nx]
    general = np.arange(bounds, rows.numel())
    soft = model.settings.constraints == "soft"
    for suffix, expressions, chosen in (
        ("", rows, general),
        ("_e", last_rows, general[model.rows.active[-1, general]]),
    ):
        if chosen.size:
            setattr(ocp.model, f"con_h_expr{suffix}", expressions[chosen.tolist()])
            setattr(limits, f"lh{suffix}", np.full(chosen.size, -infinity))
            setattr(limits, f"uh{suffix}", np.zeros(chosen.size))
        if soft and state_rows.size + chosen.size:
            setattr(limits, f"idxsbx{suffix}", np.arange(state_rows.size))
            setattr(limits, f"idxsh{suffix}", np.arange(chosen.size))
            penalty = 1 / model.tuning.softness[np.concatenate([state_rows, chosen])]
            for side in "lu":
                setattr(ocp.cost, f"Z{side}{suffix}", penalty)
                setattr(ocp.cost, f"z{side}{suffix}", 0 * penalty)
    penalty = 1 / model.tuning.softness[general] if soft else np.zeros(0)
    versions.constrain_first_stage(ocp, rows[general.tolist()], limits.lh, limits.uh, penalty)


def _build(ocp: Any, acados: Path, command: tuple[str, ...], folder: Path) -> None:
    """Generate and compile out of sight, then move the result into the cache in one step."""
    # acados hands the folder's path to a shell, so it must be a plain one.
    plain = tempfile.gettempdir() if re.fullmatch(r"[\w/.-]+", tempfile.gettempdir()) else "/tmp"
    with (
        tempfile.TemporaryDirectory(dir=plain) as scratch,
        tempfile.TemporaryDirectory(dir=folder.parent) as landing,
    ):
        versions.generate(ocp, Path(scratch))
        built = Path(shutil.copytree(scratch, Path(landing, "solver")))
        (main,) = built.glob("acados_solver_*.c")
        sources = [main.name, *map(str, sorted(built.glob("*/*.c")))]
        name = main.stem.removeprefix("acados_solver_")
        parts = ("", "acados", "blasfeo/include", "hpipm/include", "qpOASES_e")
        includes = [f"-I{acados / 'include' / part}" for part in parts]
        library = f"libacados_ocp_solver_{name}.{'dylib' if sys.platform == 'darwin' else 'so'}"
        links = [f"-L{acados / 'lib'}", "-lacados", "-lhpipm", "-lblasfeo", "-lm"]
        arguments = ["-O3", "-shared", "-I.", *includes, *sources, "-o", library, *links]
        result = subprocess.run([*command, *arguments], cwd=built, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(
                f"The acados solver did not compile. Check the acados in {acados}:\n"
                f"{result.stderr[-2000:]}"
            )
        versions.relocate(built, folder)
        try:
            os.rename(built, folder)
        except OSError:
            if not folder.is_dir():  # else another process finished first
                raise

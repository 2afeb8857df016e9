"""Everything that differs between the pinned acados 0.2.2 and a current one (0.5.4 or later)."""

import contextlib
import ctypes
import inspect
import io
import json
import os
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.acados.install import load


def is_legacy() -> bool:
    return not hasattr(load().AcadosOcp().solver_options, "N_horizon")


def infinity() -> float:
    """A current acados masks out a side at this value. 0.2.2 keeps it, so it must stay moderate."""
    return 1e5 if is_legacy() else float(load().ACADOS_INFTY)


def set_horizon(ocp: Any, horizon: int) -> None:
    if is_legacy():
        ocp.dims.N = horizon
    else:
        ocp.solver_options.N_horizon = horizon
    ocp.solver_options.tf = float(horizon)  # stage costs are scaled by the time step


def keep_duals(ocp: Any) -> None:
    """One QP iteration is useless unless it starts from the last step's duals."""
    ocp.solver_options.qp_solver_warm_start = 2
    if not is_legacy():
        ocp.solver_options.nlp_solver_warm_start_first_qp = True


def constrain_first_stage(ocp: Any, rows: Any, lower: Array, upper: Array, penalty: Array) -> None:
    """0.2.2 applies the path constraints to stage 0 by itself; later versions must be told."""
    if is_legacy() or not rows.numel():
        return
    ocp.model.con_h_expr_0, ocp.constraints.lh_0, ocp.constraints.uh_0 = rows, lower, upper
    if penalty.size:
        ocp.constraints.idxsh_0 = ocp.constraints.idxsh
        ocp.cost.Zl_0 = ocp.cost.Zu_0 = penalty
        ocp.cost.zl_0 = ocp.cost.zu_0 = 0 * penalty


def generate(ocp: Any, folder: Path) -> None:
    """Write the solver's C into `folder`."""
    template = load()
    renderer = template.utils.get_tera_exec_path()
    recent = getattr(template.utils, "is_tera_version_sufficient", None)
    if not os.access(renderer, os.X_OK) or (
        recent and not recent(renderer, template.utils.TERA_DEFAULT_VERSION)
    ):
        raise RuntimeError(  # acados would go and download it
            f"acados's template renderer is missing or too old at {renderer}. Run "
            '`python -c "import acados_template; acados_template.get_tera()"` to download it.'
        )
    description = _locate(ocp, folder)
    with _quietly():
        if is_legacy():
            template.acados_ocp_solver.render_template = _render_without_shell
        template.AcadosOcpSolver.generate(ocp, **description)


def relocate(built: Path, destination: Path) -> None:
    """Older versions look for the compiled solver where its description says that it is."""
    path = built / "ocp.json"
    description = json.loads(path.read_text())
    for section in (
        description,
        *(description.get(f"code_gen_{name}", {}) for name in ("opts", "options")),
    ):
        section["code_export_directory"] = str(destination)
    path.write_text(json.dumps(description))


def open_solver(ocp: Any, folder: Path) -> Any:
    description = _locate(ocp, folder)
    options: dict[str, Any] = {} if is_legacy() else {"check_reuse_possible": False}
    options |= description
    with _quietly():
        solver = load().AcadosOcpSolver(ocp, generate=False, build=False, verbose=False, **options)
    if is_legacy():
        solver.options_set("warm_start_first_qp", 1)
    return solver


def limit_qp(solver: Any, iterations: int, warm: bool) -> None:
    """Neither version's Python can change the iteration limit, but the C interface of both can."""
    solver.options_set("qp_warm_start", 2 if warm else 0)
    setter = solver.shared_lib.ocp_nlp_solver_opts_set
    setter.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p]
    limit = ctypes.byref(ctypes.c_int(iterations))
    setter(solver.nlp_config, solver.nlp_opts, b"qp_iter_max", limit)


@contextlib.contextmanager
def restored_afterwards(solver: Any) -> Iterator[None]:
    """Undo whatever the solver learns meanwhile.

    No interface copies HPIPM's warm start. But in every version `ocp_nlp_solver` begins with five
    pointers, and the last two enclose all that it keeps between solves, apart from the iterate.
    """
    start, end = ctypes.cast(solver.nlp_solver, ctypes.POINTER(ctypes.c_void_p))[3:5]
    memory = ctypes.string_at(start, end - start)
    fields = ["lam", "sl", "su", *(["t"] if is_legacy() else [])]
    entries = [(k, name) for k in range(solver.N + 1) for name in fields]
    entries += [(k, "pi") for k in range(solver.N)]
    iterate = [(k, name, solver.get(k, name)) for k, name in entries]
    try:
        yield
    finally:
        ctypes.memmove(start, memory, len(memory))
        for k, name, value in iterate:
            solver.set(k, name, value)


def statistic(solver: Any, name: str) -> float:
    """A scalar in one version is an array with a leading zero in the other."""
    value = solver.get_stats(name)
    return float(value[-1] if hasattr(value, "__len__") else value)


def _locate(ocp: Any, folder: Path) -> dict[str, str]:
    """Point the OCP at a folder. Before 0.6, calls must be told its description's path too."""
    description = str(folder / "ocp.json")
    options = getattr(ocp, "code_gen_options", None) or getattr(ocp, "code_gen_opts", ocp)
    options.code_export_directory, options.json_file = str(folder), description
    told = "json_file" in inspect.signature(load().AcadosOcpSolver.generate).parameters
    return {"json_file": description} if told else {}


def _render_without_shell(
    source: str, target: str, folder: str, description: str, template_glob: str | None = None
) -> None:
    """0.2.2 pastes these paths into a shell command."""
    own = Path(load().__file__ or "").parent / "c_templates_tera" / "**" / "*"
    templates = template_glob or str(own)
    os.makedirs(folder, exist_ok=True)
    command = [load().utils.get_tera_exec_path(), templates, source, description, target]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """acados prints as it goes, and changes the working folder."""
    folder = os.getcwd()
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        os.chdir(folder)

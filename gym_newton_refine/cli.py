"""The `gym-newton-refine` command."""

import argparse
import ast
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from gym_newton_refine import __version__, evaluate, export, load_policy, tune

_ENGINES = ("native", "reference", "acados")


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.run(options)
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, gym.error.Error) as error:
        print(f"gym-newton-refine: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gym-newton-refine", description="Refine a policy with one Newton step of MPC."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="fly the shipped agent with and without refinement")
    demo.set_defaults(run=_demo)
    demo.add_argument("--plot", type=Path, help="where to save the plot (default: demo.png)")
    demo.add_argument("--physics", choices=("ode", "pybullet"), default="ode")
    demo.add_argument("--engine", choices=_ENGINES, default="native")

    compare = commands.add_parser("evaluate", help="compare an agent with and without refinement")
    compare.set_defaults(run=_evaluate)
    _add_agent_arguments(compare)
    _add_episode_arguments(compare)
    compare.add_argument("--episodes", type=int, default=20, help="how many pairs (default: 20)")
    compare.add_argument("--json", type=Path, help="save the episodes here")
    compare.add_argument("--plot", type=Path, help="save a plot here")

    search = commands.add_parser("tune", help="search for the settings that suit an agent")
    search.set_defaults(run=_tune)
    _add_agent_arguments(search)
    _add_episode_arguments(search)
    search.add_argument("--budget", type=float, default=300.0, help="in seconds (default: 300)")

    write = commands.add_parser("export", help="write the agent and its refinement as plain C")
    write.set_defaults(run=_export)
    _add_agent_arguments(write)
    write.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="where to write")
    write.add_argument("--name", help="the prefix of its C names (default: the folder's name)")
    write.add_argument("--overwrite", action="store_true", help="replace files that differ")

    acados = commands.add_parser("setup-acados", help="download a ready build of acados")
    acados.set_defaults(run=_set_up_acados)
    return parser


def _add_agent_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "env_id", metavar="ENV_ID", help="a Gymnasium id; module:id imports the module first"
    )
    command.add_argument(
        "checkpoint", metavar="CHECKPOINT", help="an SB3 .zip, an RL Zoo run folder or a .pt"
    )
    command.add_argument("--horizon", type=int, help="the number of stages (default: the task's)")
    listed: dict[str, Any] = {"type": _setting, "action": "append", "default": []}
    command.add_argument("--set", **listed, metavar="NAME=VALUE", help="any other setting")
    command.add_argument("--vec-normalize", metavar="PKL", help="the agent's saved VecNormalize")
    command.add_argument(
        "--no-vec-normalize",
        dest="vec_normalize",
        action="store_const",
        const=False,
        help="the agent's observations were not normalized",
    )
    command.add_argument(
        "--allow-pickle",
        action="store_true",
        help="run the pickled code and the wrappers of a checkpoint that you trust",
    )


def _add_episode_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=int, default=0, help="the first seed (default: 0)")
    command.add_argument("--engine", choices=_ENGINES, default="native")
    optional: dict[str, Any] = {"nargs": "?", "const": True, "default": False, "metavar": "ADDRESS"}
    command.add_argument("--ray", **optional, help="use a local Ray, or this cluster")


def _demo(options: argparse.Namespace) -> None:
    from gym_newton_refine.evaluation.demo import run_demo

    plot = options.plot or Path("demo.png")
    try:
        _check_plot(plot)
    except OSError:
        if options.plot:
            raise
        plot = Path(tempfile.mkdtemp(prefix="gym-newton-refine-"), "demo.png")
    run_demo(plot, options.physics, options.engine)


def _evaluate(options: argparse.Namespace) -> None:
    if options.json:  # before the episodes, so that none are lost
        _check_writable(options.json)
    if options.plot:
        _check_plot(options.plot)
    result = evaluate(options.env_id, episodes=options.episodes, **_episode_arguments(options))
    print(result)
    if options.json:
        result.save(options.json)
    if options.plot:
        result.plot(options.plot)


def _tune(options: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nothing that was tried")  # as it is printed
        print(tune(options.env_id, budget=options.budget, **_episode_arguments(options)))


def _export(options: argparse.Namespace) -> None:
    where = {"folder": options.out, "name": options.name, "overwrite": options.overwrite}
    folder = export(options.env_id, **where, **_agent_arguments(options))
    print(f"Wrote the controller to {folder}. Its README.md says how to build and check it.")


def _episode_arguments(options: argparse.Namespace) -> dict[str, Any]:
    episodes = {"seed": options.seed, "ray": options.ray, "engine": options.engine}
    return episodes | _agent_arguments(options)


def _agent_arguments(options: argparse.Namespace) -> dict[str, Any]:
    with gym.make(options.env_id) as env:
        policy = load_policy(
            options.checkpoint,
            vec_normalize=options.vec_normalize,
            allow_pickle=options.allow_pickle,
            action_space=env.action_space,
        )
    return {"policy": policy, "horizon": options.horizon, **dict(options.set)}


def _set_up_acados(options: argparse.Namespace) -> None:
    from gym_newton_refine.engines.acados.install import VERSION, set_up

    print(f"acados {VERSION} is in {set_up()}")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise argparse.ArgumentTypeError(f"write {text!r} as NAME=VALUE, such as proximity=0.1")
    try:
        return name, ast.literal_eval(
            {"inf": "1e999", "true": "True", "false": "False"}.get(value, value)
        )
    except (ValueError, SyntaxError):
        return name, value


def _check_plot(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"The plot's name must end in .png, .pdf, .svg or .jpg, unlike {path}.")
    _check_writable(path)


def _check_writable(path: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
        writable = not path.exists() or (path.is_file() and os.access(path, os.W_OK))
    except OSError:
        writable = False
    if not writable:
        raise OSError(
            f"{path} cannot be written. Choose a file in a folder that exists and is writable."
        )

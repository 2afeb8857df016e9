"""The `gym-newton-refine` command."""

import argparse
import ast
import contextlib
import importlib
import inspect
import json
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym

from gym_newton_refine import (
    Evaluation,
    Problem,
    Task,
    __version__,
    evaluate,
    export,
    load_policy,
    tune,
)
from gym_newton_refine._messages import manual
from gym_newton_refine.evaluation.rebuild import make
from gym_newton_refine.evaluation.tune import Tuned

_ENGINES = ("native", "reference", "acados")


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if "env_id" in options and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())  # as `python -m` does
    try:
        options.run(options)
    except KeyboardInterrupt:
        print("gym-newton-refine: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, RuntimeError, gym.error.Error) as error:
        print(f"gym-newton-refine: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gym-newton-refine",
        description="Refine a policy with one Newton step of MPC.",
        epilog=f"The manual is in {manual()}".replace("%", "%%"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="run the shipped agents with and without refinement")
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
    search.add_argument("--json", type=Path, help="save the settings here")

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
    pairs: dict[str, Any] = {"type": _keywords, "nargs": "+", "action": "extend", "default": []}
    command.add_argument("--env-kwargs", **pairs, metavar="NAME=VALUE", help="for gymnasium.make")
    command.add_argument(
        "--task",
        metavar="MODULE:FUNCTION",
        help="gives a Task or a Problem; it may take the environment (default: found or traced)",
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

    def keep(result: Evaluation) -> None:
        print(result)
        if options.json:
            result.save(options.json)
        if options.plot:
            result.plot(options.plot)

    _keeping(keep, lambda: evaluate(episodes=options.episodes, **_episode_arguments(options)))


def _tune(options: argparse.Namespace) -> None:
    if options.json:
        _check_writable(options.json)

    def keep(result: Tuned) -> None:
        print(result)
        if options.json:
            content = {"format_version": 1, "settings": result, "helps": result.helps}
            options.json.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nothing that was tried")  # as it is printed
        _keeping(keep, lambda: tune(budget=options.budget, **_episode_arguments(options)))


def _keeping(keep: Callable[[Any], None], work: Callable[[], Any]) -> None:
    """Keep the work's result, or as much of it as there is at Ctrl-C."""
    try:
        result = work()
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "result"):
            keep(interrupt.result)
        raise
    keep(result)


def _export(options: argparse.Namespace) -> None:
    where = {"folder": options.out, "name": options.name, "overwrite": options.overwrite}
    arguments = _agent_arguments(options)
    with make(arguments.pop("env"), arguments["policy"]) as env:
        folder = export(arguments.pop("task") or env, env=env, **where, **arguments)
    print(f"Wrote the controller to {folder}. Its README.md says how to build and check it.")


def _episode_arguments(options: argparse.Namespace) -> dict[str, Any]:
    episodes = {"seed": options.seed, "ray": options.ray, "engine": options.engine}
    return episodes | _agent_arguments(options)


def _agent_arguments(options: argparse.Namespace) -> dict[str, Any]:
    keywords = {name: value for pairs in options.env_kwargs for name, value in pairs.items()}
    with gym.make(options.env_id, **keywords) as env:
        task, spec = options.task and _task_from(options.task, env), env.spec
        policy = load_policy(
            options.checkpoint,
            vec_normalize=options.vec_normalize,
            allow_pickle=options.allow_pickle,
            action_space=env.action_space,
        )
    of_run = {k: v for k, v in policy.context.env_kwargs.items() if k not in keywords}
    return {
        "env": spec if keywords else options.env_id,
        "policy": policy.within(replace(policy.context, env_kwargs=of_run)),
        "task": task,
        "horizon": options.horizon,
        **dict(options.set),
    }


def _task_from(name: str, env: gym.Env[Any, Any]) -> Any:
    module, _, attribute = name.rpartition(":")
    if not (module and attribute):
        raise ValueError(f"Write --task as MODULE:FUNCTION, such as plant:make_task, not {name}.")
    found = getattr(importlib.import_module(module.removesuffix(".py")), attribute, None)
    if found is None:
        raise ValueError(f"The module {module} has no {attribute}. Check the name after --task.")
    if callable(found):
        first = next(iter(inspect.signature(found).parameters.values()), None)
        takes_env = first is not None and (first.name == "env" or first.default is first.empty)
        found = found(env) if takes_env else found()
    if not isinstance(found, Task | Problem):
        raise TypeError(f"--task {name} must give a Task or a Problem, not {found!r}.")
    return found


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


def _keywords(text: str) -> dict[str, Any]:
    """NAME=VALUE; or RL Zoo's NAME:VALUE; or a dictionary, in JSON or in Python."""
    if not text.lstrip().startswith("{"):
        return dict([_setting(re.sub(r"^(\s*\w+\s*):", r"\1=", text))])
    for read in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            return dict(read(text))
    raise argparse.ArgumentTypeError(f"write {text!r} as NAME=VALUE, such as g=9.81")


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

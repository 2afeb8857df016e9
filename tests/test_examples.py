"""The examples, and the Python in the README and the manual, run as written."""

import re
import runpy
import shutil
import sys

import obstacle
import pytest
from stable_baselines3 import PPO
from support import ROOT

from gym_newton_refine.evaluation.demo import AGENT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(AGENT, "agent.zip")


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text)]


def test_wrap_agent(monkeypatch, capsys):
    run_example("wrap_agent", monkeypatch)
    alone, refined = numbers(capsys.readouterr().out)
    assert refined > alone


def test_custom_plant(monkeypatch, capsys):
    run_example("custom_plant", monkeypatch)
    printed = capsys.readouterr().out
    alone, refined = map(float, re.search(r"return +(\S+) +(\S+)", printed).groups())
    assert "<-" not in printed and refined > alone


def test_robot_loop(monkeypatch, capsys):
    run_example("robot_loop", monkeypatch)
    assert numbers(capsys.readouterr().out)[0] < 0.1


def test_electric_motor(monkeypatch, capsys):
    example = run_example("electric_motor", monkeypatch)
    printed = capsys.readouterr().out
    alone, refined = map(float, re.search(r"return +(\S+) +(\S+)", printed).groups())
    assert refined > alone and "episodes: delay 1 step, control 0 at 15" in printed
    declared = example["compare"](effort=0.001, delay=1)
    assert declared.difference()[1] > 0 and not declared.refined["terminated"].any()


def test_the_obstacle_is_hit_alone_and_cleared_refined():
    assert all(alone < -0.05 and refined > 0 for alone, refined in obstacle.main())


@pytest.mark.parametrize(
    ("name", "output"), [("train_agent", "agent.zip"), ("train_by_imitation", "imitated.zip")]
)
def test_the_training_scripts_save_a_new_agent(name, output, monkeypatch):
    run_example(name, monkeypatch, "--steps", "100")
    assert PPO.load(output).num_timesteps < 10_000


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error::UserWarning:gym_newton_refine")
def test_the_code_on_each_page_runs(page):
    names = {}
    for skipped, code in re.findall(
        r"(<!-- not run -->\n)?```python\n(.*?)```", page.read_text(), re.DOTALL
    ):
        program = compile(code, page.name, "exec")
        if not skipped:
            exec(program, names)


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
            slugs = [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
            assert not anchor or anchor in slugs, (page.name, target, anchor)

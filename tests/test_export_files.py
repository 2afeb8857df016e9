"""What `export` refuses, and what it does to a folder."""

import importlib.util

import gymnasium as gym
import pytest
from support import QUADROTOR, double_integrator, random_policy

from gym_newton_refine import Task, cli, export
from gym_newton_refine.evaluation.demo import AGENT

POLICY = random_policy([2, 4, 1])


def write(folder, **options):
    return export(double_integrator(), POLICY, folder, **{"adapt": False, **options})


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.filterwarnings("ignore:The policy cannot")
def test_what_cannot_be_exported_is_named(tmp_path, elsewhere):
    problem, folder = double_integrator(), tmp_path / "out"
    attempts = [
        (problem, lambda observation: observation[:1], {}, "cannot be exported.*slow path"),
        (Task(problem, read_state=lambda env: env.state), POLICY, {}, "read_state cannot"),
        (problem, POLICY, {"engine": "acados"}, "engine='acados' cannot"),
        (problem, None, {}, "no policy to export"),
        (problem, AGENT, {}, "observation space of size 24"),
        (problem, POLICY, {"critic": True}, "critic=True needs a simulator"),
        (problem, POLICY, {"name": "x(); int y"}, "cannot start a C name"),
        (problem, POLICY, {"name": "status"}, "STATUS_.*already uses"),
    ]
    if importlib.util.find_spec("mujoco"):
        attempts.append(("InvertedPendulum-v5", random_policy([4, 1]), {}, "simulator's task"))
    for task, policy, options, message in attempts:
        with pytest.raises(ValueError, match=message):
            export(task, policy, folder, **options)
    assert not folder.exists()


def test_no_file_is_overwritten_unasked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    first = contents(write(tmp_path, name="arm"))
    assert contents(write(tmp_path, name="arm")) == first  # the same export is no change

    (tmp_path / "example/main.c").write_text("my loop")
    (tmp_path / "README.md").unlink()
    edited = contents(tmp_path)
    with pytest.raises(FileExistsError, match=r"main\.c, so nothing was written.*overwrite=True"):
        write(tmp_path, name="arm")
    assert contents(tmp_path) == edited
    assert contents(write(tmp_path, name="arm", overwrite=True)) == first


def test_a_link_or_a_file_in_the_way_loses_nothing(tmp_path):
    folder, precious = tmp_path / "out", tmp_path / "precious"
    precious.write_text("mine")
    with pytest.raises(NotADirectoryError, match="precious is no folder"):
        write(precious, overwrite=True)
    folder.mkdir()
    (folder / "README.md").symlink_to(precious)
    write(folder, overwrite=True)
    assert precious.read_text() == "mine"


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("my-drone v1.2", "my_drone_v1_2"),
        ('x"); abort(); $(touch y) @HORIZON@', "controller"),
        ("2 flügel", "controller"),
    ],
)
def test_a_folders_name_stays_text(folder, name, tmp_path):
    assert contents(write(tmp_path / folder)) == contents(write(tmp_path / "plain", name=name))


def test_a_task_is_fitted_to_an_environment_that_is_left_alone(tmp_path):
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(QUADROTOR))
    by_id = contents(export(QUADROTOR, AGENT, tmp_path / "a", name="drone", adapt=False))
    task = env.unwrapped.refine_task()
    assert contents(export(task, AGENT, tmp_path / "drone", env=env, adapt=False)) == by_id
    assert not env.get_wrapper_attr("has_reset")


def test_the_command_reports_a_refusal(tmp_path, capsys):
    (tmp_path / "README.md").write_text("mine")
    command = ["export", QUADROTOR, str(AGENT), "--out", str(tmp_path), "--set", "adapt=false"]
    assert cli.main(command) == 1 and "--overwrite" in capsys.readouterr().err
    assert cli.main([*command, "--overwrite", "--name", "drone", "--horizon", "12"]) == 0
    assert "#define HORIZON 12" in (tmp_path / "src/target.h").read_text()
    assert (tmp_path / "include/drone_refine.h").exists()

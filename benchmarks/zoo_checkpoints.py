"""Load every agent with continuous actions in a checkout of rl-trained-agents, beside SB3.

python benchmarks/zoo_checkpoints.py rl-trained-agents
"""

import base64
import collections
import json
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import sb3_contrib
import stable_baselines3
from common import print_table

from gym_newton_refine import load_policy
from gym_newton_refine.policies import inert
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.sb3_archive import _space

# What only training needs, and was pickled by another Python or by `gym`.
STALE = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0, "delta_std": 0.0}
STALE |= {"delta_std_schedule": None, "replay_buffer_class": None, "replay_buffer_kwargs": {}}


def in_sb3(path, data):
    """The model as SB3 loads it, with its spaces moved from `gym` to Gymnasium."""
    name = path.parents[1].name.upper()
    if name == "HER":
        name = data["policy_class"]["__module__"].split(".")[1].upper()
    algorithm = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    spaces = {
        key: _space(inert.loads(base64.b64decode(data[key][":serialized:"])))
        for key in ("observation_space", "action_space")
    }
    return algorithm.load(path, custom_objects=STALE | spaces | {"buffer_size": 1}, device="cpu")


def gap(path, data):
    """The largest difference of the two `predict`s, as a share of the action range."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ours = load_policy(path.parent)
    assert isinstance(ours, NetworkPolicy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = in_sb3(path, data)
    random, space = np.random.default_rng(0), theirs.observation_space
    if hasattr(space, "spaces"):
        observations = {key: random.normal(size=(100, *part.shape)) for key, part in space.items()}
    else:
        observations = random.normal(size=(100, *space.shape))
    expected = theirs.predict(observations, deterministic=True)[0]
    found = load_policy(ours, vec_normalize=False).predict(observations)[0]
    return (abs(found - expected) / (theirs.action_space.high - theirs.action_space.low)).max()


def main(checkout):
    gaps, left = collections.defaultdict(list), []
    for run in sorted(Path(checkout).glob("*/*_[0-9]")):
        path = run / f"{run.name.rpartition('_')[0]}.zip"
        if run.parent.name in ("dqn", "qrdqn") or "NoFrameskip" in run.name:
            continue
        try:
            with zipfile.ZipFile(path) as archive:
                data = json.loads(archive.read("data"))
            if "Box" in data["action_space"][":type:"]:
                found = gap(path, data)
                gaps[run.parent.name].append(found)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}".replace(str(checkout), "")[:200]
            left.append([f"{run.parent.name}/{run.name}", reason if path.exists() else "No file"])
    rows = [[name, len(found), f"{max(found):.0e}"] for name, found in gaps.items()]
    print_table(["Algorithm", "Agents", "Largest difference"], rows)
    if left:
        print_table(["Not compared", "Why"], left)


if __name__ == "__main__":
    main(sys.argv[1])

"""The result of `evaluate`: a table, a JSON file and a plot."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored, check_format
from gym_newton_refine.estimator.estimate import Estimate, median_estimate
from gym_newton_refine.evaluation.check import unseen_lines


@dataclass(eq=False)
class Evaluation(Stored):
    """Paired episodes. Print it for a table.

    Attributes:
        seeds: One for each pair.
        bare: The agent alone, as arrays with an entry for each seed: `return`, `violation` (the
            mean over the steps), `terminated`, `length`, `limit_broken` and `model_mismatch` (the
            steps with those statuses), `fallbacks` (those with another failure) and, where the
            environment reports them, `tracking_cost` and the last `is_success`.
        refined: The same, with refinement.
        latency: The `median` and `p99` of the seconds that a refinement took.
        estimates: What adaptation had found at the end of each refined episode.
        unseen: What a traced task reads from the environment, and the agent does not observe.
    """

    _FORMAT: ClassVar[int] = 4  # earlier formats open with the defaults

    seeds: list[int]
    bare: dict[str, Array]
    refined: dict[str, Array]
    latency: dict[str, float]
    estimates: tuple[Estimate, ...] = ()
    unseen: tuple[str, ...] = ()

    def difference(self, measure: str = "return") -> tuple[float, float, float]:
        """The mean of refined minus bare, and its 95% interval by a paired bootstrap.

        One pair gives no interval (NaN), and with fewer than about ten it is too narrow.
        """
        gaps = self.refined[measure] - self.bare[measure]
        random = np.random.default_rng(0)
        means = [random.choice(gaps, len(gaps)).mean() for _ in range(2000)]
        low, high = np.quantile(means, [0.025, 0.975]) if len(gaps) > 1 else (np.nan, np.nan)
        return float(gaps.mean()), float(low), float(high)

    def __str__(self) -> str:
        title = f"{len(self.seeds)} episodes"
        lines = [f"{title:<15}{'bare':>11}{'refined':>11}{'difference':>12}   95% interval"]
        for name in self.bare:
            mean, low, high = self.difference(name)
            interval = "" if np.isnan(low) else f"   [{low:+.4g}, {high:+.4g}]"
            means = "".join(f"{side[name].mean():>11.4g}" for side in (self.bare, self.refined))
            lines.append(f"{name:<15}{means}{mean:>+12.4g}{interval}")
        if found := [estimate for estimate in self.estimates if estimate or estimate.trust < 1]:
            lines.append(f"estimate, median of {len(found)} episodes: {median_estimate(found)}")
        lines += unseen_lines(self.unseen)
        median, p99 = (1e6 * self.latency[name] for name in ("median", "p99"))
        return "\n".join([*lines, f"latency: median {median:.0f} us, p99 {p99:.0f} us"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the episodes and the differences as JSON."""
        differences = {
            name: [None if np.isnan(v) else v for v in self.difference(name)] for name in self.bare
        }
        content = {
            "format_version": self._FORMAT,
            "seeds": self.seeds,
            "bare": {name: values.tolist() for name, values in self.bare.items()},
            "refined": {name: values.tolist() for name, values in self.refined.items()},
            "differences": {
                name: dict(zip(("mean", "low", "high"), d, strict=True))
                for name, d in differences.items()
            },
            "latency": self.latency,
            "estimates": [asdict(estimate) for estimate in self.estimates],
            "unseen": self.unseen,
        }
        Path(path).write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Evaluation":
        """Read what `save` wrote."""
        try:
            content = json.loads(Path(path).read_bytes())
            check_format(f"evaluation, {path},", content["format_version"], cls._FORMAT)
            sides = content["bare"], content["refined"]
            bare, refined = ({k: np.array(v, float) for k, v in side.items()} for side in sides)
            estimates = tuple(map(_estimate_from, content.get("estimates", ())))
            unseen = tuple(content.get("unseen", ()))
            return cls(content["seeds"], bare, refined, content["latency"], estimates, unseen)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by Evaluation.save ({error!r})."
            ) from error

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw each seed's refined result against its bare one."""
        from matplotlib.figure import Figure

        better = {"return": "above", "tracking_cost": "below", "violation": "below"}
        names = [name for name in better if name in self.bare]
        figure = Figure(figsize=(4 * len(names), 4), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
            axes.scatter(self.bare[name], self.refined[name], s=18, zorder=2)
            axes.axline((self.bare[name].min(),) * 2, slope=1, color="grey", linestyle="--")
            title = f"{name} (better {better[name]} the line)"
            axes.set(xlabel="bare", ylabel="refined", title=title)
        figure.savefig(path, dpi=120)


def _estimate_from(fields: dict[str, Any]) -> Estimate:
    lists = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
    return Estimate(**{**fields, **lists})

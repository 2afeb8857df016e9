"""A picture of the quadrotor and its path."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from gym_newton_refine._arrays import Array
from gym_newton_refine.tasks.quadrotor import rotation

# The two arms, drawn five times their size, with a gap between them.
_ARMS = 0.14 * np.array([[1, 1, 0], [-1, -1, 0], [np.nan] * 3, [-1, 1, 0], [1, -1, 0]])


class Scene:
    """An off-screen 3D plot that is redrawn for each frame."""

    def __init__(self, reference: Array) -> None:
        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        self._canvas: Any = FigureCanvasAgg(figure)
        axes: Any = figure.add_axes((0, 0.05, 1, 0.95), projection="3d")
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 0.8), zlim=(0, 1.5))
        axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
        axes.plot(*reference[:, 0:6:2].T, "--", color="grey")
        (self._trail,) = axes.plot([], [], [], color="tab:blue")
        (self._target,) = axes.plot([], [], [], "x", color="tab:red")
        (self._body,) = axes.plot([], [], [], "o-", color="black", linewidth=2)

    def draw(self, path: Array, target: Array) -> Array:
        """Return the RGB frame for the states flown so far."""
        self._trail.set_data_3d(*path[:, 0:6:2].T)
        self._target.set_data_3d(*target[0:6:2, None])
        self._body.set_data_3d(*(path[-1, 0:6:2] + _ARMS @ rotation(*path[-1, 6:9]).T).T)
        self._canvas.draw()
        return np.array(self._canvas.buffer_rgba())[..., :3]

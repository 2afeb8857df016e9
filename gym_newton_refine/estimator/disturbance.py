"""Find the steady part of each state's error, and the control that holds it off."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.gains import solve_symmetric
from gym_newton_refine.estimator.history import AVERAGED_STEPS, Records
from gym_newton_refine.estimator.window import PARAMETER_PRICE, TIE, TINY, Window
from gym_newton_refine.model.model import Model

DISTURBED = 22.0  # the evidence for a first disturbance; the corrected model needs half
LASTING = 4  # the steps that an offset must last, by its trend, to count at all
HOLD_PRICE = 1e-6  # the weight of a steady state's cost against its not being steady: a tie-break


def find_disturbance(records: Records, window: Window) -> float:
    """Returns the largest share of the evidence that a further disturbance would need.

    While a control stays on one side, a wrong gain looks like an offset, which would mislead the
    plan as soon as the control turns. So an offset that a gain could explain has to last longer,
    unless the plant is already known to answer late, and has no time to lose.
    """
    estimate, needed_share = records.estimate, 0.0
    disturbance, needed = estimate["disturbance"], DISTURBED / (2 if estimate["corrected"] else 1)
    is_early = window.n < AVERAGED_STEPS and not records.is_late
    effects = window.effect(window.inputs - records.model.tuning.rest)
    for i in range(len(disturbance)) if window.n > 1 else ():
        offset, found = _fit_offset(window, i)
        if is_early and not disturbance[i] and abs(offset) < abs(effects[:, i].mean()):
            offset = 0.0
        if offset and not disturbance[i]:
            needed_share = max(needed_share, found / needed)
        disturbance[i] = offset if found > (PARAMETER_PRICE if disturbance[i] else needed) else 0
    return needed_share


def _fit_offset(window: Window, i: int) -> tuple[float, float]:
    """State i's offset, and the evidence that it is not zero.

    The offset only counts as far as its trend lets it last: one that swings, as from a wrong
    constant of a pendulum, misleads a plan.
    """
    noise, n, floor = window.noise, window.n, window.floor_of(window.n)[i]
    misfit, at_zero, offset = np.inf, np.inf, 0.0
    for whitening, scale in zip(noise.filter, noise.likelihood_scale[0][:, 0], strict=True):
        white, one = whitening @ window.error[:, i], whitening.sum(axis=1)
        mean = white @ one / (one @ one)
        left = max(white @ white - mean**2 * (one @ one), 0)
        at_zero = min(at_zero, scale * (white @ white) + floor)
        if scale * left + floor < (1 - TIE) * misfit:
            misfit, ramp = scale * left + floor, whitening @ window.ages
            ramp -= one * (ramp @ one) / (one @ one)
            by_trend = (white @ ramp) ** 2 / (ramp @ ramp)
            by_chance = PARAMETER_PRICE * (left - by_trend) / max(n - 2, 1)
            fading = max(by_trend - by_chance, 0) / (ramp @ ramp) * LASTING**2
            offset = mean * max(1 - fading / (mean**2 + TINY), 0)
    return offset, (n - 1) * np.log(at_zero / misfit)


def find_hold(model: Model, F: Array, estimate: Any) -> None:
    """Find the change of control in the cheapest steady state that the disturbance leads to.

    F = [A B] is the model's Jacobian.
    """
    estimate["hold"] = 0
    if not estimate["disturbance"].any():
        return
    nx, ranges = model.task.nx, model.high - model.low
    rows = np.hstack([F[:nx, :nx] - np.eye(nx), F[:nx, model.nx :]])
    weighted = rows.T * model.tuning.state_weights[:nx]
    prices = np.pad(HOLD_PRICE * model.tuning.state_curvature[:nx], (0, model.nu))
    M = weighted @ rows + np.diag(prices)
    M += np.diag(HOLD_PRICE**2 * np.diag(M) + TINY)
    hold = solve_symmetric(M, -weighted @ (estimate["disturbance"] / estimate["pace"]))[nx:]
    estimate["hold"] = np.where(np.isfinite(hold), hold.clip(-ranges, ranges), 0)

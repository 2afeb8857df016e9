"""How a step ended."""

import enum


class Status(str, enum.Enum):
    """How a step ended. Whatever the status, the action is finite and within its bounds.

    Example:
        >>> Status.REFINED == "refined", Status.REFINED.fallback
        (True, False)
    """

    REFINED = "refined"
    NO_IMPROVEMENT = "no_improvement"
    BAD_ACTION = "bad_action"
    BAD_OBSERVATION = "bad_observation"
    ROLLOUT_DIVERGED = "rollout_diverged"
    SOLVER_FAILED = "solver_failed"
    LIMIT_BROKEN = "limit_broken"
    MODEL_MISMATCH = "model_mismatch"

    def __str__(self) -> str:
        return str(self.value)

    @property
    def fallback(self) -> bool:
        """Whether something failed. Finding nothing to improve is no failure."""
        return self not in (Status.REFINED, Status.NO_IMPROVEMENT)

    @property
    def message(self) -> str:
        """What happened, and what to do if it keeps happening."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.REFINED: "The refined action was applied.",
    Status.NO_IMPROVEMENT: (
        "No step beat the rollout, so its first control was applied. This is normal where the "
        "agent is nearly optimal."
    ),
    Status.BAD_ACTION: (
        "The action was NaN or infinite, so the policy's own action was refined instead. Check "
        "the agent."
    ),
    Status.BAD_OBSERVATION: (
        "The observation was NaN or infinite. The agent's action was applied if it was finite, "
        "and otherwise the last plan's next one. Check the sensors."
    ),
    Status.ROLLOUT_DIVERGED: (
        "The model's prediction overflowed, so the agent's action was applied. Check the model "
        "with check_task, or shorten the horizon."
    ),
    Status.SOLVER_FAILED: (
        "The Newton system could not be solved, so the agent's action was applied. Check that "
        "the model's derivatives are finite."
    ),
    Status.LIMIT_BROKEN: (
        "No plan that keeps every limit was found, so the one that breaks them least was applied. "
        "Check that the limits can be kept from this state, leave a margin for noise, or lengthen "
        "the horizon."
    ),
    Status.MODEL_MISMATCH: (
        "The plant does not move as the model predicts, so the agent's action was applied. Check "
        "the model's signs, units, dt and order of states with check_task. A traced task's warning "
        "names the attribute or the line that it does not cover."
    ),
}

PLANNED = (Status.REFINED, Status.NO_IMPROVEMENT, Status.LIMIT_BROKEN)
STATUSES = tuple(Status)
CODES = {status: code for code, status in enumerate(STATUSES)}

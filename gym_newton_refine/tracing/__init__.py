"""Turn an environment's own `step` into equations. docs/development.md has the way through here."""

from gym_newton_refine._messages import manual


class NoTrace(ValueError):
    """Its arguments are the name of the environment's class, and the reason."""

    def __str__(self) -> str:
        return (
            "{} cannot be traced into equations: {}. Rewrite that, or describe the plant with a "
            "Problem and pass it as task=. See {}."
        ).format(*self.args, manual("tracing.md"))

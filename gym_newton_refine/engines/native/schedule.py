"""Order a function's lines of C, so that its sines and cosines are taken four at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence


class Schedule:
    """A line's round is the number of sines that it has to wait for, one after another. Each
    round's lines keep their order, and its angles follow them together.
    """

    def __init__(self) -> None:
        self._rounds: dict[str, int] = {}
        self._lines: defaultdict[int, list[str]] = defaultdict(list)
        self._angles: defaultdict[int, list[tuple[str, str, str]]] = defaultdict(list)

    def add(self, line: str, defines: str | None, operands: Sequence[str]) -> None:
        when = max((self._rounds[operand] for operand in operands), default=0)
        self._lines[when].append(line)
        if defines:
            self._rounds[defines] = when

    def add_angle(self, angle: str, sine: str, cosine: str) -> None:
        when = self._rounds[angle]
        self._angles[when].append((angle, sine, cosine))
        self._rounds[sine] = self._rounds[cosine] = when + 1

    def lines(self) -> Iterator[str]:
        for when, lines in sorted(self._lines.items()):
            yield from lines
            for first in range(0, len(self._angles[when]), 4):
                group, name = self._angles[when][first : first + 4], f"angles{when}_{first}"
                yield f"quad {name}[3] = {{{{{', '.join(angle for angle, _, _ in group)}}}}};"
                yield f"sines_cosines({len(group)}, {name}, {name} + 1, {name} + 2);"
                for i, (_, sine, cosine) in enumerate(group):
                    yield f"const double {sine} = {name}[1][{i}], {cosine} = {name}[2][{i}];"

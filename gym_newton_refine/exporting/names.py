"""The prefix of an export's C names. No text of the user's reaches the C unless it is one word."""

import re
from pathlib import Path

PLACEHOLDER = "exported"  # in the template
DEFAULT = "controller"
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
_LONGEST = 40


def chosen_name(name: str | None, folder: Path) -> str:
    if name is None:
        word = re.sub(r"[-. _]+", "_", folder.resolve().name).strip("_")
        return word if _is_name(word) else DEFAULT
    if not _is_name(name):
        raise ValueError(
            f"name={name!r} cannot start a C name. Use up to {_LONGEST} ASCII letters, digits and "
            "single underscores, beginning with a letter, such as 'left_arm'."
        )
    return name


def _is_name(text: object) -> bool:
    return isinstance(text, str) and len(text) <= _LONGEST and bool(_NAME.fullmatch(text))


def renamed(text: str, name: str) -> str:
    """Put the name in place of the template's own."""
    forms = {f"{PLACEHOLDER}_": f"{name}_", f"{PLACEHOLDER.upper()}_": f"{name.upper()}_"}
    return re.sub("|".join(forms), lambda found: forms[found[0]], text)


def check_clashes(text: str, name: str) -> None:
    """Refuse a name that would turn one of these sources' words into another."""
    words = set(re.findall(r"\w+", text))
    own = {word for word in words if word.lower().startswith(f"{PLACEHOLDER}_")}
    if clashes := sorted({renamed(word, name) for word in own} & (words - own)):
        raise ValueError(
            f"The name {name!r} would give the controller {clashes[0]}, which its C already uses. "
            "Choose another with name=, or --name."
        )

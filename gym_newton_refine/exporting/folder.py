"""Write an export's files, without losing any that are there."""

import os
import tempfile
from pathlib import Path


def write(files: dict[str, str], folder: Path, overwrite: bool) -> None:
    """Nothing is written unless everything may be."""
    contents = {folder / name: text.encode() for name, text in files.items()}
    for path in contents:
        for parent in path.parents:
            if os.path.lexists(parent) and not parent.is_dir():
                raise NotADirectoryError(f"{parent} is no folder. Move it, or export elsewhere.")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Move it, or export elsewhere.")
    changed = [p for p in contents if not p.is_file() or p.read_bytes() != contents[p]]
    if not overwrite and (taken := [path for path in changed if os.path.lexists(path)]):
        others = f" and {len(taken) - 1} more of the export's files" if taken[1:] else ""
        raise FileExistsError(
            f"This would overwrite {taken[0]}{others}, so nothing was written. Choose another "
            "folder, or pass overwrite=True, or --overwrite."
        )
    folder.mkdir(parents=True, exist_ok=True)
    # A full disk then leaves the old export whole, and a link is replaced rather than followed.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        drafts = {path: Path(scratch, str(i)) for i, path in enumerate(changed)}
        for path, draft in drafts.items():
            draft.write_bytes(contents[path])
            path.parent.mkdir(parents=True, exist_ok=True)
        for path, draft in drafts.items():
            os.replace(draft, path)

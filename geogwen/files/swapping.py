"""Replacing several files at once, such as a shapefile's parts.

The system renames only one thing at a time. So each name first becomes a link to its old content,
by way of one link that all share. Turning that link shows all the new files in one step, and they
then take the links' places. Wherever the process is killed, the names give one whole set.
"""

import os
import shutil
from pathlib import Path

WORK_PREFIX = ".geogwen-"
Changes = dict[Path, Path | None]  # a name, and the file to put there, or None to remove it


def is_stand_in(link: Path) -> bool:
    """Say whether a link was left by a swap that was killed. It counts as the file itself."""
    shared = link.readlink().parent
    return shared.name == "current" and shared.parent.name.startswith(WORK_PREFIX)


def swap(changes: Changes, folder: Path) -> None:
    """Make all of the changes or none, and delete the work folder."""
    kept = {path: folder / "old" / str(number) for number, path in enumerate(changes)}
    absent = [path for path in changes if not path.exists()]
    try:
        if len(changes) > 1:  # One rename needs no help.
            _clear_the_way(changes, kept, folder)
        for path, new in changes.items():
            if new is None:
                path.unlink(missing_ok=True)
            else:
                os.replace(new, path)
    except BaseException:
        for path, old in kept.items():
            if old.exists():
                os.replace(old, path)
            elif path in absent and not path.is_dir():
                path.unlink(missing_ok=True)
        # Not reached if the old files could not go back.
        shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def _clear_the_way(changes: Changes, kept: dict[Path, Path], folder: Path) -> None:
    """Keep the old files in the work folder, and leave no name on one of them."""
    try:
        moves = _links(changes, kept, folder)
    except (OSError, ValueError):  # Where there are no links, the names are briefly empty.
        shutil.rmtree(folder / "old", ignore_errors=True)
        (folder / "old").mkdir()
        moves = {path: old for path, old in kept.items() if path.exists()}
    for source, destination in moves.items():
        os.replace(source, destination)


def _links(changes: Changes, kept: dict[Path, Path], folder: Path) -> dict[Path, Path]:
    """Make the links, and return where each must go, in order."""
    folder = folder.resolve()
    for side in ("old", "next"):
        (folder / side).mkdir()
    (folder / "current").symlink_to("old", True)
    (folder / "turned").symlink_to("next", True)
    moves = {}
    for path, new in changes.items():
        number = kept[path].name
        if path.exists():
            os.link(path.resolve(), kept[path])
        if new is not None:
            os.link(new, folder / "next" / number)
        content = os.path.relpath(folder / "current" / number, path.parent.resolve())
        (folder / number).symlink_to(content)
        moves[folder / number] = path
    return moves | {folder / "turned": folder / "current"}

"""Replacing files so that a failure leaves the old ones whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from geogwen.errors import InputError

PAGES, PICTURES = (".html", ".htm"), (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_path(path: str | PathLike[str], overwrite: bool, endings: Sequence[str] = ()) -> Path:
    """Return the path if a file can and may be written there."""
    target = Path(path).expanduser()
    if endings and target.suffix.lower() not in endings:
        raise InputError(f"The name {target.name!r} must end in one of: {', '.join(endings)}.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {str(target.parent)!r} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder {str(target.parent)!r} is read-only. Choose another.")
    if target.is_dir() and not (".gdb" in endings and target.suffix.lower() == ".gdb"):
        raise InputError(f"{str(target)!r} is a folder. Give the name of a file.")
    if not overwrite:
        refuse_existing([target])
    return target


def refuse_existing(paths: Sequence[Path]) -> None:
    for path in paths:
        if path.exists():
            raise InputError(
                f"{str(path)!r} exists. Choose another name, or replace it with overwrite=True or "
                "--overwrite."
            )


@contextmanager
def staged(target: Path, stale: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a path to write. Then its folder's files move beside `target`, and `stale` go."""
    folder = Path(tempfile.mkdtemp(prefix=".geogwen-", dir=target.parent))
    new, old = folder / "new", folder / "old"
    moves: list[tuple[Path, Path]] = []
    try:
        new.mkdir()
        old.mkdir()
        yield new / target.name
        fresh = {path: target.with_name(path.name) for path in new.iterdir()}
        # One file over another is a single atomic step. Anything more moves the old ones aside.
        single = len(fresh) == 1 and not target.is_dir()
        leaving = dict.fromkeys([*stale, *([] if single else fresh.values())])
        for move in [*((path, old / path.name) for path in leaving), *fresh.items()]:
            if move[0].exists():
                moves.append(move)
                os.replace(*move)
    except BaseException:
        for source, destination in reversed(moves):
            if (
                not source.exists()
                and destination.exists()
                and (destination.parent == old or not single)
            ):
                os.replace(destination, source)
        shutil.rmtree(folder, ignore_errors=True)  # Not reached if the old files could not go back.
        raise
    shutil.rmtree(folder, ignore_errors=True)

"""Replacing files so that a failure leaves the old ones whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from geogwen.errors import InputError
from geogwen.files.swapping import WORK_PREFIX, Changes, is_stand_in, swap

PAGES, PICTURES = (".html", ".htm"), (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MOST_LINKS = 40  # A longer chain is a loop.


class FileError(InputError, OSError):
    """The system refused a file. It is caught as either kind of error."""


def as_path(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike) or "\0" in str(path):
        raise InputError(f"{str(path)[:60]!r} is not the name of a file.")
    return Path(os.path.expanduser(path))


def followed(path: Path) -> Path:
    """Return the file that a symbolic link stands for, or else the path itself."""
    for _ in range(_MOST_LINKS):
        if not path.is_symlink() or is_stand_in(path):
            break
        linked = path.parent / path.readlink()
        path = Path(os.path.realpath(linked.parent), linked.name)
    return path


def check_path(path: str | PathLike[str], overwrite: bool, endings: Sequence[str] = ()) -> Path:
    """Return the path if a file can and may be written there."""
    target = as_path(path)
    if endings and target.suffix.lower() not in endings:
        raise InputError(f"The name {target.name!r} must end in one of: {', '.join(endings)}.")
    with _explained(target):
        folder = followed(target).parent
        if not folder.is_dir():
            raise InputError(f"The folder {str(folder)!r} does not exist. Create it first.")
        if target.is_dir() and not (".gdb" in endings and target.suffix.lower() == ".gdb"):
            raise InputError(f"{str(target)!r} is a folder. Give the name of a file.")
        if not overwrite:
            refuse_existing([target])
        _new_folder(folder).rmdir()  # On Windows, only trying shows what is allowed.
    return target


def refuse_existing(paths: Sequence[Path]) -> None:
    for path in paths:
        if path.exists():
            raise InputError(
                f"{str(path)!r} exists. Choose another name, or replace it with overwrite=True or "
                "--overwrite."
            )


@contextlib.contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise FileError(
            f"{str(target)!r} cannot be written: {error.strerror or error}. Close it in any other "
            "program, or choose another name or folder."
        ) from error


def _new_folder(parent: Path) -> Path:
    # On Windows, mkdtemp retries a denied folder for ever, and makes what is in it private.
    folder = parent / (WORK_PREFIX + secrets.token_hex(6))
    try:
        folder.mkdir()
    except PermissionError:
        raise FileError(f"The folder {str(parent)!r} is read-only. Choose another.") from None
    return folder


@contextlib.contextmanager
def staged(target: Path, stale: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a path to write. Then its folder's files move beside `target`, and `stale` go."""
    with _explained(target):
        real = followed(target)
        folder = _new_folder(real.parent)
        new = folder / "new"
        # The ending that was named chooses the format, whatever a link leads to.
        draft = new / (real.name if real.suffix.lower() == target.suffix.lower() else target.name)
        try:
            new.mkdir()
            yield draft
            fresh = {
                real if path == draft else followed(real.with_name(path.name)): path
                for path in new.iterdir()
            }
            changes = _changes(fresh, stale)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        swap(changes, folder)


def _changes(fresh: dict[Path, Path], stale: Sequence[Path]) -> Changes:
    """Return the files to remove, and then those to put in place."""
    changes: Changes = {
        path: None
        for path in stale
        if os.path.lexists(path)
        and path not in fresh
        and not any(_is_same(followed(path), other) for other in fresh)
    }
    for destination, path in fresh.items():
        if path.is_dir() and destination.is_dir():  # No system replaces a folder in one step.
            inside = {destination / item.name: item for item in path.iterdir()}
            changes |= _changes(inside, list(destination.iterdir()))
            continue
        for file in filter(Path.is_file, [path, *path.rglob("*")]):
            with file.open("r+b") as content:  # Or a power cut could leave the name on no data.
                os.fsync(content.fileno())
        _keep_permissions(destination, path)
        changes[destination] = path
    return changes


def _is_same(first: Path, second: Path) -> bool:
    """Where names ignore letter case, two of them can be one file."""
    alike = str(first).lower() == str(second).lower() and first.exists() and second.exists()
    return first == second or (alike and first.samefile(second))


def _keep_permissions(old: Path, new: Path) -> None:
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    if chown := getattr(os, "chown", None):
        for owner in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):
            with contextlib.suppress(OSError):  # Only root may give a file away.
                chown(new, *owner)
    with contextlib.suppress(OSError):  # Some network drives have no permissions.
        shutil.copymode(old, new)

"""Replacing files so that a failure leaves the old ones whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

from geogwen.errors import InputError

PAGES, PICTURES = (".html", ".htm"), (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class FileError(InputError, OSError):
    """The system refused a file. It is caught as either kind of error."""


def as_path(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike) or "\0" in str(path):
        raise InputError(f"{str(path)[:60]!r} is not the name of a file.")
    return Path(os.path.expanduser(path))


def followed(path: Path) -> Path:
    """Return the file that a symbolic link stands for, or else the path itself."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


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
    folder = parent / f".geogwen-{secrets.token_hex(6)}"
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
        new, old = folder / "new", folder / "old"
        # The ending that was named chooses the format, whatever a link leads to.
        draft = new / (real.name if real.suffix.lower() == target.suffix.lower() else target.name)
        moves: list[tuple[Path, Path]] = []
        try:
            new.mkdir()
            old.mkdir()
            yield draft
            fresh = {
                path: real if path == draft else followed(real.with_name(path.name))
                for path in new.iterdir()
            }
            for move in _moves(fresh, stale, old):
                moves.append(move)
                os.replace(*move)
        except BaseException:
            for source, destination in reversed(moves):
                # A single step is atomic: once it is made, there is no old file to go back to.
                undo = destination.parent == old or len(fresh) > 1 or destination.is_dir()
                if undo and not source.exists() and destination.exists():
                    os.replace(destination, source)
            # Not reached if the old files could not go back.
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)


def _moves(fresh: dict[Path, Path], stale: Sequence[Path], old: Path) -> list[tuple[Path, Path]]:
    for path, destination in fresh.items():
        _keep_permissions(destination, path)
    # One file over another is a single atomic step. Anything more moves the old ones aside.
    single = len(fresh) == 1 and not any(path.is_dir() for path in fresh)
    replaced = list(fresh.values())
    gone = [path for path in stale if followed(path) not in replaced]
    leaving = [path for path in [*gone, *([] if single else replaced)] if path.exists()]
    # Where names ignore letter case, two of them can be one file.
    distinct = {(path.lstat().st_ino, str(path).lower()): path for path in leaving}.values()
    return [*((path, old / str(number)) for number, path in enumerate(distinct)), *fresh.items()]


def _keep_permissions(old: Path, new: Path) -> None:
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    for item in new.iterdir() if new.is_dir() else ():
        _keep_permissions(old / item.name, item)
    if chown := getattr(os, "chown", None):
        for owner in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):
            with contextlib.suppress(OSError):  # Only root may give a file away.
                chown(new, *owner)
    with contextlib.suppress(OSError):  # Some network drives have no permissions.
        shutil.copymode(old, new)

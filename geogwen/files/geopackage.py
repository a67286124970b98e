"""Adding a layer to a GeoPackage that other programs may be using.

The file is a SQLite database. Swapping it for another under a program that has it open would pair
that program's journal with the wrong pages. So it is locked, and changed through SQLite itself.
"""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from geogwen.errors import InputError, warn
from geogwen.files.safely import FileError
from geogwen.prepare.columns import fold, unique_name

_PATIENCE = 1.0  # seconds to wait for another program's read to end


def holds_data(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def journals(path: Path) -> list[Path]:
    """Return the names that SQLite would play back into any database at this path."""
    return [path.with_name(path.name + ending) for ending in ("-wal", "-shm", "-journal")]


def check_free(path: Path) -> None:
    if holds_data(path):
        with _locked(path):
            pass


@contextmanager
def revised(path: Path, draft: Path) -> Iterator[None]:
    """Copy the file to `draft`. Afterwards, the file takes the draft's content in one step."""
    with _locked(path) as database:
        with closing(sqlite3.connect(draft)) as copy:
            database.backup(copy)
        before = _contents(database)
        yield
        with closing(sqlite3.connect(draft)) as copy:
            if lost := before.keys() - _contents(copy).keys():
                raise InputError(
                    f"Writing to {path.name} would lose its layer {min(lost)!r}, so nothing was "
                    "changed. Choose another name."
                )
            with _write_ahead(database):
                copy.backup(database)


@contextmanager
def _write_ahead(database: sqlite3.Connection) -> Iterator[None]:
    """After a crash, a reader such as GDAL can use a write-ahead log, but not a usual journal."""

    def switch(mode: str) -> str:
        return str(database.execute(f"PRAGMA journal_mode = {mode}").fetchone()[0])

    if database.execute("PRAGMA journal_mode").fetchone() == ("wal",):
        yield
        return
    switch("MEMORY")  # The switch itself writes one page, and so needs no journal.
    if switch("WAL") != "wal":
        switch("DELETE")
    try:
        yield
    finally:
        switch("MEMORY")


@contextmanager
def transaction(path: Path) -> Iterator[sqlite3.Connection]:
    with _locked(path) as database, _write_ahead(database), database:
        database.execute("BEGIN")
        yield database


def layer_name(draft: Path, wanted: list[str]) -> str:
    """Return the layer to write: one that has a wanted name, or else a new one with the first."""
    # GDAL refuses names that start with a sign, or as the format's own tables do.
    wanted = [
        f"layer_{name}" if re.match(r"\W|_|gpkg|sqlite_", name, re.I) else name for name in wanted
    ]
    if not draft.exists():
        return wanted[0]
    with closing(sqlite3.connect(draft)) as database:
        kinds = _contents(database)
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master")]
    layers = {fold(name): name for name in kinds if kinds[name] in ("features", "attributes")}
    if existing := [layers[fold(name)] for name in wanted if fold(name) in layers]:
        return existing[0]
    name = unique_name(wanted[0], set(map(fold, tables)) - layers.keys())
    if name != wanted[0]:
        warn(f"The GeoPackage has a raster or table named {wanted[0]!r}, so the layer is {name!r}.")
    return layers.get(fold(name), name)


def _contents(database: sqlite3.Connection) -> dict[str, str]:
    return dict(database.execute("SELECT table_name, data_type FROM gpkg_contents"))


@contextmanager
def _locked(path: Path) -> Iterator[sqlite3.Connection]:
    in_use = (
        f"{path.name} is open in another program. Close it there first, or choose another name."
    )
    if _has_foreign_log(path):
        raise InputError(f"{in_use} If that program crashed, open and close the file in it again.")
    try:
        with closing(sqlite3.connect(path.absolute(), _PATIENCE, isolation_level=None)) as database:
            # In this mode, the lock outlasts the transaction that takes it.
            database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
            _contents(database)
            yield database
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise InputError(in_use) from None
        if code in ("SQLITE_NOTADB", "SQLITE_CORRUPT", "SQLITE_ERROR"):
            raise cannot_keep_layers(path) from None
        raise FileError(
            f"{path.name} cannot be written, and is unchanged: {error}. Check its permissions and "
            "the free space, or choose another name."
        ) from None


def _has_foreign_log(path: Path) -> bool:
    """Locks may not reach across a network drive, but unsaved changes show there too.

    A write of ours that was killed leaves a log with no index, which SQLite then settles.
    """
    log, index, _ = journals(path)
    if not holds_data(log) or index.exists():
        return holds_data(log)
    with path.open("rb") as file:
        return file.read(19)[18:] != b"\2"  # Only with this in its header can the log be its own.


def cannot_keep_layers(path: Path) -> InputError:
    return InputError(
        f"{path.name} exists but cannot be opened, so its other layers could not be kept. Delete "
        "it, or choose another name."
    )

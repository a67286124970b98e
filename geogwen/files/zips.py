"""Finding the data in a zip file, however it is laid out."""

import lzma
import shutil
import zipfile
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path, PurePosixPath

from geogwen.errors import InputError
from geogwen.files import census
from geogwen.files.hints import Hints, choose_layer
from geogwen.prepare.columns import fold

# A zip is taken to be about the first of these groups that it holds.
_KINDS = [
    (".shp",),
    (".gpkg", ".gdb", ".geojson", ".fgb", ".parquet", ".geoparquet", ".tab", ".mif"),
    (".csv", ".tsv", ".xlsx", ".xlsm", ".kml", ".gml", ".sqlite"),
    (".json", ".dbf", ".zip", ".gz"),
    (".txt",),
]
WITH_LAYERS = (".gpkg", ".gdb", ".xlsx", ".xlsm", ".kml", ".gml", ".sqlite", ".zip")
_WITH_PARTS = (".shp", ".dbf", ".tab", ".mif", ".gml")
GDB_CATALOG = "a00000001.gdbtable"
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)

Members = dict[PurePosixPath, zipfile.ZipInfo]


def extract(path: Path, hints: Hints, folder: Path) -> tuple[Path, Hints]:
    """Unpack the wanted data into the folder. Return its path, and the hints for reading that."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = _members(archive, path)
            main, hints = _choose(_datasets(members), hints, path.name)
            parts = _parts(main, members)
            if sum(member.file_size for member in parts.values()) > shutil.disk_usage(folder).free:
                raise InputError(f"{path.name} is too large to unpack. Free some disk space.")
            for name, member in parts.items():
                (folder / name).parent.mkdir(exist_ok=True)
                with archive.open(member) as source, (folder / name).open("wb") as target:
                    shutil.copyfileobj(source, target)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} cannot be unpacked. Download it again, or unzip it yourself and name "
            f"the file inside. The cause: {error}"
        ) from None
    return folder / _safe(main.name), hints


def _members(archive: zipfile.ZipFile, path: Path) -> Members:
    members: Members = {}
    for member in archive.infolist():
        spelled = member.filename.replace("\\", "/")
        name = PurePosixPath(spelled)
        if spelled.endswith("/") or "__MACOSX" in name.parts or name.name[:1] in ("", "."):
            continue
        if name in members and members[name].CRC != member.CRC:
            raise InputError(
                f"{path.name} holds two different files named {str(name)!r}. Unzip it, and name "
                "the one that you want."
            )
        members[name] = member
    # A geodatabase's files may lie in a folder of any name, or in none.
    for home in [name.parent for name in members if name.name.lower() == GDB_CATALOG]:
        if home.suffix.lower() != ".gdb":
            gdb = home / f"{path.stem.removesuffix('.gdb')}.gdb"
            members = {gdb / n.name if n.parent == home else n: m for n, m in members.items()}
    return members


def _datasets(members: Members) -> list[list[PurePosixPath]]:
    """Return what could be read, in groups, the likeliest first."""
    names = dict.fromkeys(
        name.parent if name.parent.suffix.lower() == ".gdb" else name
        for name in members
        if not census.is_companion(name.name) and not name.name.endswith(".fields.csv")
    )
    groups = [[name for name in names if name.suffix.lower() in kind] for kind in _KINDS]
    return [group for group in groups if group] or [list(names)]


def _choose(
    groups: list[list[PurePosixPath]], hints: Hints, file: str
) -> tuple[PurePosixPath, Hints]:
    """`layer` may name a file, a layer in the only file, or both as "file/layer"."""
    wanted = str(hints.layer or "").replace("\\", "/")
    everything = [name for group in groups for name in group]
    for name in everything:
        if f"{wanted}/".startswith(f"{name}/"):
            return name, replace(hints, layer=wanted[len(str(name)) + 1 :] or None)
    if len(groups[0]) == 1 and groups[0][0].suffix.lower() in WITH_LAYERS:
        return groups[0][0], hints
    named = [
        [n for n in group if fold(wanted) in map(fold, (n.stem, n.name, n.with_suffix("")))]
        for group in groups
    ]
    if found := next(filter(None, named), None):
        hints = replace(hints, layer=None)
    names = found or groups[0]
    stems = Counter(fold(name.stem) for name in names)
    labels = {
        name.stem
        if stems[fold(name.stem)] == 1 and name.suffix not in WITH_LAYERS
        else str(name): name
        for name in names
    }
    chosen = labels[choose_layer(list(labels), hints, file)]
    return chosen, replace(hints, layer=None)


def _parts(main: PurePosixPath, members: Members) -> dict[str, zipfile.ZipInfo]:
    """Return the dataset's files by where they go. No name in the zip can choose the folder."""
    if main not in members:
        inside = {name: member for name, member in members.items() if name.parent == main}
        return {f"{_safe(main.name)}/{_safe(n.name)}": member for n, member in inside.items()}
    return {
        _safe(name.name): member
        for name, member in members.items()
        if name == main
        or (
            main.suffix.lower() in _WITH_PARTS
            and (name.parent, fold(name.stem)) == (main.parent, fold(main.stem))
        )
    }


def _safe(name: str) -> str:
    return "".join("_" if sign in '<>:"|?*!;' or sign < " " else sign for sign in name)

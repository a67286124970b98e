"""Plain names for files whose own would mislead GDAL.

pyogrio takes a path for a URL, and cuts it at a ! or a ;. GDAL finds a shapefile's parts only under
some spellings of their endings.
"""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from geogwen.errors import InputError


def is_plain(path: Path) -> bool:
    text = str(path.absolute())
    # A lone surrogate stands for a byte of a name that is not Unicode.
    return not any(sign in "!;?\t\r\n" or "\ud800" <= sign <= "\udfff" for sign in text)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="geogwen-", ignore_cleanup_errors=True) as name:
        if not is_plain(Path(name)):
            raise InputError(
                f"GDAL cannot work in the temporary folder {name!r}, because of a sign in its "
                "name. Set the environment variable TMPDIR to another folder."
            )
        yield Path(name)


@contextmanager
def linked(files: Mapping[str, Path]) -> Iterator[Path]:
    """Yield a folder in which each file can be read under its new name."""
    with scratch_folder() as folder:
        for name, path in files.items():
            try:
                (folder / name).symlink_to(path.absolute(), path.is_dir())
            except OSError:  # Windows keeps links for administrators.
                copy(path, folder / name)
        yield folder


def copy(source: Path, target: Path) -> None:
    """Copy the content only, so that the copy gets the permissions of its own folder."""
    if not source.is_dir():
        shutil.copyfile(source, target)
        return
    target.mkdir(exist_ok=True)
    for item in filter(Path.exists, source.iterdir()):
        copy(item, target / item.name)

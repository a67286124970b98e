"""The model file: a fit's content in a zip archive."""

import zipfile
import zlib
from os import PathLike
from pathlib import Path

from pyproj.exceptions import CRSError
from shapely.errors import ShapelyError

from geogwen.engine.surfaces.restoring import expect
from geogwen.errors import InputError
from geogwen.export.archive import (
    pack_table,
    read_archive,
    read_header,
    write_archive,
)
from geogwen.export.migrations import VERSION, too_new
from geogwen.export.schema import FORMAT, from_content, to_content
from geogwen.files.safely import check_path, staged
from geogwen.fitting.outcome import Fit

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, CRSError),
    *(ShapelyError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


def write_model(fit: Fit, path: str | PathLike[str], overwrite: bool) -> None:
    target, content = check_path(path, overwrite), to_content(fit, pack_table)
    with staged(target) as draft:
        write_archive(draft, content)


def read_model(path: str | PathLike[str]) -> Fit:
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {str(source)!r}. Check the folder and the name.")
    try:
        header = read_header(source)
        expect(header["format"] == FORMAT and header["version"] >= 1)
        if header["version"] <= VERSION:
            return from_content(read_archive(source))
    except _DAMAGE as error:
        cause = f" {error}" if isinstance(error, InputError) else ""
        raise InputError(
            f"{source.name} is not a geogwen model file, or is damaged or cut short. Give a "
            f"whole file that save() or --save wrote.{cause}"
        ) from error
    raise too_new(header["version"], source.name)

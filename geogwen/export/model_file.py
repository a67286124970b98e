"""The model file: a fit's content in a zip archive."""

import os
from os import PathLike

from geogwen.engine.surfaces.storage import expect
from geogwen.errors import InputError
from geogwen.export.archive import (
    pack_table,
    read_archive,
    read_header,
    write_archive,
)
from geogwen.export.migrations import VERSION, too_new
from geogwen.export.schema import FORMAT, from_content, to_content
from geogwen.files.safely import as_path, check_path, staged
from geogwen.fitting.outcome import Fit


def write_model(fit: Fit, path: str | PathLike[str], overwrite: bool) -> None:
    target, content = check_path(path, overwrite), to_content(fit, pack_table)
    with staged(target) as draft:
        write_archive(draft, content)


def read_model(path: str | PathLike[str]) -> Fit:
    source = as_path(path)
    if not os.path.isfile(source):
        raise InputError(f"There is no file {str(source)!r}. Check the folder and the name.")
    try:
        header = read_header(source)
        expect(header["format"] == FORMAT and header["version"] >= 1)
        if header["version"] <= VERSION:
            return from_content(read_archive(source))
    except (ImportError, MemoryError):  # These are no fault of the file.
        raise
    except Exception as error:  # Damage can surface anywhere in zip, JSON, NumPy, pandas or GEOS.
        cause = f" {error}" if isinstance(error, InputError) else ""
        raise InputError(
            f"{source.name} is not a geogwen model file, or is damaged or cut short. Give a "
            f"whole file that save() or --save wrote.{cause}"
        ) from error
    raise too_new(header["version"], source.name)

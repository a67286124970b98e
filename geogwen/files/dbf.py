"""The little of the dBase format that GDAL does not check, or does not offer."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

_BLOCK = 32  # The header, and each field's description, has this many bytes.


class Field(NamedTuple):
    name: bytes
    kind: bytes
    start: int
    width: int


class NewField(NamedTuple):
    kind: bytes
    decimals: int
    values: np.ndarray  # of bytes, all as wide as the field


@dataclass(frozen=True)
class Table:
    header: bytes
    fields: list[Field]
    records: np.ndarray  # (rows, bytes): as many as the file really holds
    promised: int  # the rows that the header counts

    @classmethod
    def read(cls, path: Path) -> "Table":
        raw = path.read_bytes()
        promised = int.from_bytes(raw[4:8], "little")
        header = raw[: int.from_bytes(raw[8:10], "little")]
        length = max(int.from_bytes(raw[10:12], "little"), 1)
        fields, start = [], 1  # A record's first byte says whether it is deleted.
        for at in range(_BLOCK, len(header) - _BLOCK + 1, _BLOCK):
            if header[at] == 0x0D:
                break
            name, width = header[at : at + 11].split(b"\0")[0], header[at + 16]
            fields.append(Field(name, header[at + 11 : at + 12], start, width))
            start += width
        rows = min(promised, (len(raw) - len(header)) // length)
        records = np.frombuffer(raw, np.uint8, rows * length, len(header)).reshape(rows, length)
        return cls(header, fields, records, promised)

    @property
    def names_code_page(self) -> bool:
        """Byte 29 names one, but 0 is none and 87 is "whatever that computer used"."""
        return self.header[29:30] not in (b"", b"\x00", b"\x57")

    @property
    def deleted(self) -> np.ndarray:
        return np.flatnonzero(self.records[:, 0] == ord("*"))

    def cells(self, field: Field) -> np.ndarray:
        return self.records[:, field.start : field.start + field.width]


def replace_fields(path: Path, changes: dict[int, NewField]) -> None:
    """Give the fields at these positions another type and other values."""
    table = Table.read(path)
    header, columns = bytearray(table.header), [table.records[:, :1]]
    for position, field in enumerate(table.fields):
        if position not in changes:
            columns.append(table.cells(field))
            continue
        kind, decimals, values = changes[position]
        at = _BLOCK * (position + 1)
        header[at + 11 : at + 12] = kind
        header[at + 16 : at + 18] = bytes([values.itemsize, decimals])
        columns.append(values.view(np.uint8).reshape(len(values), values.itemsize))
    records = np.hstack(columns)
    header[10:12] = records.shape[1].to_bytes(2, "little")
    path.write_bytes(bytes(header) + records.tobytes() + b"\x1a")

"""What the user has said about a file, and the choice among its layers."""

from dataclasses import dataclass

from geogwen.errors import InputError, suggest
from geogwen.prepare.columns import match_column

MAX_ROWS = 50_000_000


@dataclass(frozen=True)
class Hints:
    layer: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na: tuple[str, ...] = ()
    key: str | None = None  # the column that a join matches
    shared: bool = False  # `encoding` may be meant for the other file of a join
    spare_layer: bool = False  # so may `layer`
    joined: str | None = None  # the path as given, if this is the table to attach
    to_fit: bool = False  # the limit on rows applies

    def is_too_many(self, rows: int) -> bool:
        return self.to_fit and rows > MAX_ROWS

    def check_rows(self, count: int, source: str) -> None:
        """Readers call this as soon as they know the count, and before they load the rows."""
        if self.is_too_many(count):
            raise InputError(f"{source} has {count:,} rows. The limit is {MAX_ROWS:,}: split it.")


def choose_layer(names: list[str], hints: Hints, file: str, kind: str = "layer") -> str:
    if not names:
        raise InputError(f"{file} holds no {kind} with data.")
    if hints.layer is not None:
        if len(matches := match_column(hints.layer, names)) == 1:
            return str(matches[0])
        if not hints.spare_layer:
            raise InputError(f"{file} has no {kind} {hints.layer!r}. {suggest(hints.layer, names)}")
    if len(names) == 1:
        return names[0]
    remedy = "with geogwen.read(..., layer=...) or --layer"
    if hints.joined:
        remedy = f"by adding it to the path, as in join={f'{hints.joined}/{names[0]}'!r}, or --join"
    raise InputError(
        f"{file} holds several {kind}s: {', '.join(map(repr, names))}. Choose one {remedy}."
    )

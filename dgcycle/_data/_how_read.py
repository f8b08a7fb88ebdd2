"""A record of how a file or a frame was understood."""

from dataclasses import asdict, dataclass, field
from typing import Any

LISTED = 8  # rows or columns named in a record, which must stay short for a file of any size


@dataclass(frozen=True)
class LeftOut:
    """Rows that were passed over for one reason: how many, and the numbers of the first few."""

    reason: str
    count: int
    rows: tuple[int, ...]

    def __str__(self) -> str:
        more = f" and {self.count - len(self.rows):,} more" if self.count > len(self.rows) else ""
        return f"row{'s' * (self.count > 1)} {', '.join(map(str, self.rows))}{more} ({self.reason})"


@dataclass(frozen=True)
class HowRead:
    layout: str
    columns: dict[str, str] = field(default_factory=dict)
    """The column that took each role."""
    columns_left_out: tuple[str, ...] = ()
    rows_left_out: tuple[LeftOut, ...] = ()
    unit: str | None = None
    notes: tuple[str, ...] = ()
    anchors: "HowRead | None" = None

    def __str__(self) -> str:
        roles = ", ".join(
            role if role == name else f"{role} = {name}" for role, name in self.columns.items()
        )
        parts = [self.layout + f" ({roles})" * bool(roles) + f", in {self.unit}" * bool(self.unit)]
        left_out = list(map(str, self.rows_left_out))
        if unused := self.columns_left_out:
            listed = ", ".join(unused[:LISTED]) + ", ..." * (len(unused) > LISTED)
            left_out.insert(0, f"column{'s' * (len(unused) > 1)} {listed}")
        parts += [f"left out {what}" for what in left_out]
        return "; ".join([*parts, *self.notes, *[f"anchors: {self.anchors}"] * bool(self.anchors)])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "HowRead":
        return cls(
            str(record["layout"]),
            {role: str(name) for role, name in record["columns"].items()},
            tuple(map(str, record["columns_left_out"])),
            tuple(
                LeftOut(str(rows["reason"]), int(rows["count"]), tuple(rows["rows"]))
                for rows in record["rows_left_out"]
            ),
            record["unit"],
            tuple(map(str, record["notes"])),
            record["anchors"] and cls.from_dict(record["anchors"]),
        )

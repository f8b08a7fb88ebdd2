"""A record of how a file or a frame was understood."""

from dataclasses import dataclass


@dataclass(frozen=True)
class HowRead:
    layout: str

    def __str__(self) -> str:
        return self.layout

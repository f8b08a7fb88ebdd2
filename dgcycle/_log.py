"""Readings over time, in which a point that is no anchor has a position for each time."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np

from dgcycle._readings import Readings
from dgcycle._util._support import Ints
from dgcycle.errors import InputError


class Log(NamedTuple):
    devices: tuple[Hashable, ...]
    times: tuple[str, ...]
    readings: Readings  # between devices
    time_of: Ints
    columns: tuple[Hashable, ...] = ()  # of a wide table: the devices that should be anchors

    def unrolled(
        self, still: Collection[Hashable]
    ) -> tuple[Readings, list[Hashable], list[Hashable]]:
        """The readings between positions, and each position's label and device.

        The `still` devices come first. The others follow by time, in the order of the log.
        """
        count, ends = len(self.devices), self.readings.edges
        moves = np.array([device not in still for device in self.devices])
        keys = (self.time_of[:, None] + 1).astype(np.int64) * moves[ends] * count + ends
        keys, edges = np.unique(keys, return_inverse=True)
        times, numbers = (column.tolist() for column in np.divmod(keys, count))
        devices = [self.devices[number] for number in numbers]
        labels = [
            f"{device}@{self.times[time - 1]}" if time else device
            for device, time in zip(devices, times, strict=True)
        ]
        if len(set(labels)) < len(labels):
            raise InputError("with @ and a time added, two labels become the same: rename one")
        return self.readings._replace(edges=edges.reshape(-1, 2)), labels, devices

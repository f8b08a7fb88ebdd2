"""What a saved instance knows of positions beyond its fixed anchors."""

from typing import Any

import numpy as np

from dgcycle._anchoring import with_box
from dgcycle._placement._chart import Chart
from dgcycle._placement._placement import Placement
from dgcycle._placement._points import Points
from dgcycle.instance import Instance
from dgcycle.io._formats.json_values import encoded


def placement_record(placement: Placement) -> dict[str, Any]:
    known, box, chart = placement
    return {
        "known": known and {key: encoded(value) for key, value in known._asdict().items()},
        "box": encoded(box),
        "chart": chart and chart._asdict(),
    }


def with_placement(instance: Instance, record: dict[str, Any]) -> Instance:
    if (known := record["known"]) is not None:
        labels = [instance.labels[vertex] for vertex in known["vertices"]]
        positions, sigmas = (np.array(known[key], dtype=float) for key in ("positions", "sigmas"))
        points = Points(instance.anchors | dict(zip(labels, positions, strict=True)))
        points.sigmas, points.soft = dict(zip(labels, sigmas, strict=True)), True
        instance = instance.with_anchors(points)
    if (saved := record["chart"]) is not None:
        numbers = [float(saved[key]) for key in ("latitude", "longitude", "metres")]
        chart = Chart(numbers[0], numbers[1], numbers[2], tuple(saved["axes"]))
        if len(chart.order) != instance.dim or not np.isfinite(numbers).all():
            raise ValueError("its latitude and longitude do not fit its instance")
        instance._set(_placement=instance._placement._replace(chart=chart))
    if record["box"] is not None:
        instance = with_box(instance, np.array(record["box"], dtype=float).T)
    return instance

"""A result as the objects of other libraries."""

import math
from datetime import UTC, timedelta, timezone
from typing import Any

from dgcycle._results._error_bars import error_bars_of, point_columns
from dgcycle._results._solution import Solution
from dgcycle._results._tables import cells_of, reading_table
from dgcycle._results._tracks import listed_vertices, tags_and_times
from dgcycle._util._arguments import one_of
from dgcycle._util._support import require

_TABLES = ("vertices", "edges", "readings", "starts", "observations", "unknowns")


def to_pandas(result: Solution, table: str) -> Any:
    pandas = require("pandas", extra="pandas", purpose="Result.to_pandas")
    # Without tupleize_cols, labels that are tuples would become several levels.
    labels = pandas.Index(result.labels, name="label", tupleize_cols=False)
    if one_of("table", table, _TABLES) == "starts":
        return pandas.DataFrame(result.history)
    if table == "readings":
        columns = reading_table(result).items()
        return pandas.DataFrame({name: cells_of(column) for name, column in columns}, copy=True)
    if table == "observations":
        return pandas.DataFrame(_observation_columns(result))
    if table == "unknowns":
        found = result.unknowns.items()
        rows = [(name, *pair) for name, values in found for pair in values.items()]
        frame, errors = (
            pandas.DataFrame(rows, columns=["name", "owner", "value"]),
            error_bars_of(result),
        )
        return frame.assign(std=errors._spreads(users=True)) if errors else frame
    if table == "edges":
        source, target = (labels[ends] for ends in result.instance.edges.T)
        return pandas.DataFrame({"source": source, "target": target, **_edge_columns(result)})
    frame = pandas.DataFrame(
        point_columns(result), index=labels[listed_vertices(result)], copy=True
    )
    if (tracks := result.instance._tracks) is None:
        return frame
    tags, times = tags_and_times(result)
    values = pandas.array(tracks.clock.values([*filter(None, times)]))
    column = pandas.Series(values, frame.index[len(times) - len(values) :]).reindex(frame.index)
    if tracks.clock.zone is not None:
        column = column.dt.tz_localize(UTC).dt.tz_convert(timezone(timedelta(0, tracks.clock.zone)))
    column = column.astype(float) if column.dtype.kind == "f" else column
    return frame.assign(tag=pandas.Series(tags, frame.index, object), time=column)


def to_networkx(result: Solution) -> Any:
    import networkx

    instance, labels = result.instance, result.labels
    graph = networkx.Graph(name=instance.name, dim=instance.dim, status=result.status)
    anchors = set(instance.anchor_indices.tolist())
    errors = error_bars_of(result)
    ambiguous = set(errors._flips if errors else ())
    for vertex, position in enumerate(result._placed_points.tolist()):
        carried = {key: column[vertex] for key, column in instance.attributes.items()}
        own = {"pos": tuple(position), "anchor": vertex in anchors}
        if errors:
            own |= {"std": tuple(errors.std[vertex].tolist()), "ambiguous": vertex in ambiguous}
        graph.add_nodes_from([(labels[vertex], carried | own)])
    columns = {key: column.tolist() for key, column in _edge_columns(result).items()}
    # To networkx, and to Instance.from_networkx, an edge's weight is its length.
    columns["fit_weight"], columns["weight"] = columns["weight"], columns["distance"]
    graph.add_edges_from(
        (labels[first], labels[second], {key: column[edge] for key, column in columns.items()})
        for edge, (first, second) in enumerate(instance.edges.tolist())
    )
    return graph


def _edge_columns(result: Solution) -> dict[str, Any]:
    instance = result.instance
    bounds = {"lower": instance.lower, "upper": instance.upper} if instance.has_intervals else {}
    columns = {
        "distance": instance.distances,
        **bounds,
        "weight": instance.weights,
        "residual": result.residuals,
        "outlier": result.outlier_mask,
    }
    if errors := error_bars_of(result):
        columns["standardized_residual"] = errors.standardized_residuals
        columns["redundancy_number"] = errors.redundancy_numbers
    return columns


def _observation_columns(result: Solution) -> dict[str, Any]:
    observations, m = result.instance.observations, result.instance.m
    rows = [(each, row) for each in observations for row in range(len(each))]
    columns = {
        "name": [each.name for each, _ in rows],
        "row": [row for _, row in rows],
        "ends": [each.ends[row] for each, row in rows],
        "value": [each.values[row].tolist() for each, row in rows],
        "sigma": [math.nan if each.sigmas is None else each.sigmas[row] for each, row in rows],
        "residual": result._row_residuals[m:],
        "outlier": result._outlier_rows[m:],
    }
    if errors := error_bars_of(result):
        columns["standardized_residual"], columns["redundancy_number"] = errors._observed
    return columns

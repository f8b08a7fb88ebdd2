"""Measure `dgcycle check`, and after a whole run write the docs' table.

    DGCYCLE_DATA=... python examples/benchmarks/check.py [--only NAME]... [--share 0.1]

It needs the ``test`` extra, for PyRigi. The exit code is 1 if a verdict is wrong.
"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import combinations, product
from pathlib import Path

import networkx as nx
import numpy as np
from _report import markdown, printed, publish, run_cli

import dgcycle
from dgcycle import Instance, datasets
from dgcycle.datasets import random_graph

Line = tuple[str, str, bool]  # what, the measure, and whether the verdicts were right

# The time only ends a solve that finds no realization; the search for a proof gets as long.
SECONDS = 4.0
MANY_DIMENSIONS = 12  # where a thin graph has room to make up for a wrong distance


def on_points(graph: nx.Graph, dim: int, rng: np.random.Generator) -> Instance:
    x = rng.random((len(graph), dim))
    rows = [(u, v, np.linalg.norm(x[u] - x[v])) for u, v in graph.edges]
    return Instance.from_edges(rows, dim=dim, labels=graph.nodes)


def feasible_instance(seed: int) -> Instance:
    """Exact, rounded or widened distances, in several families, dimensions and units."""
    rng = np.random.default_rng(seed)
    n, dim = int(rng.integers(5, 40)), int(rng.integers(1, 5))
    options = {"seed": rng, "anchors": int(rng.choice([0, 0, 2, 5]))}
    options["digits"] = 6 if seed % 3 == 0 else None
    if seed % 10 == 0:
        made = datasets.partition_cycle(n // 4 + 3, seed=rng)[0]
    elif seed % 10 == 1:
        made = datasets.lavor_chain(n, **options)[0]
    elif seed % 10 == 2:  # lattices are full of straight paths and flat cliques
        made = Instance.from_points(rng.integers(0, 4, (n, dim)), 2.1)
    else:
        family = datasets.disk_graph if seed % 2 else datasets.random_graph
        made = family(n, dim=dim, mean_degree=rng.uniform(2, 6 * dim), **options)[0]
    unit = 10 ** rng.uniform(-6, 6)
    below, above = rng.uniform(0, 0.1, (2, made.m)) * (seed % 7 == 0)
    scaled = Instance(
        made.edges,
        lower=made.distances * unit * (1 - below),
        upper=made.distances * unit * (1 + above),
        dim=made.dim,
        labels=made.labels,
        anchors={label: unit * point for label, point in made.anchors.items()},
    )
    return datasets.shuffled(scaled, seed=rng)


def no_false_proof(what: str, instances: Iterator[Instance]) -> Line:
    verdicts = [dgcycle.check(each, seed=0, time_limit=SECONDS).feasible for each in instances]
    false, true = verdicts.count(False), verdicts.count(True)
    measured = f"{false} of {len(verdicts):,}; {true:,} shown feasible"
    return f'false "infeasible", {what}', measured, not false


def real(data: Path, share: float) -> Iterator[Line]:
    files = sorted([*data.glob("paper*/*_gph.dat"), *data.glob("mdjeep/*/*.nmr")])
    yield no_false_proof("real instances", map(dgcycle.read, files[:: round(1 / share)]))


def generated(data: Path, share: float) -> Iterator[Line]:
    yield no_false_proof("generated instances", map(feasible_instance, range(int(1000 * share))))


def cycles(data: Path, share: float) -> Iterator[Line]:
    rng, found = np.random.default_rng(0), 0
    names = datasets.PAPER_NAMES[:: round(1 / share)]
    for name in names:
        exact = datasets.shuffled(datasets.load_paper(name), seed=rng)
        graph = nx.Graph()
        graph.add_weighted_edges_from(zip(*exact.edges.T.tolist(), exact.distances, strict=True))
        edge = int(rng.integers(exact.m))
        u, v = exact.edges[edge].tolist()
        graph.remove_edge(u, v)
        lengths = exact.distances.copy()
        lengths[edge] = nx.dijkstra_path_length(graph, u, v) + 0.01
        longer = Instance(exact.edges, lengths, dim=3)
        proof = dgcycle.check(longer, seed=0, time_limit=SECONDS).certificate
        found += bool(proof and proof.kind == "cycle" and {u, v} <= set(proof.vertices))
    what = "cycle through an edge made 0.01 Å longer than a path"
    yield what, f"{found} of {len(names)}", found == len(names)
    proof = dgcycle.check(dgcycle.read(data / "cities/eurodist.csv", dim=2), seed=0).certificate
    cities = proof.vertices if proof and proof.kind == "cycle" else ()
    yield "violated triangle in eurodist", ", ".join(cities) or "none", len(cities) == 3


def stresses(data: Path, share: float) -> Iterator[Line]:
    def contacts(seed: int) -> tuple[Instance, np.ndarray]:
        cloud = np.random.default_rng(seed).uniform(0, 17, (300, 3))
        return datasets.thinned_contacts(cloud, share=0.3, noise=0, seed=seed)

    for what, family in {
        "random graphs in 2D, n = 60, mean degree 9": partial(
            random_graph, 60, dim=2, mean_degree=9
        ),
        "random graphs in 3D, n = 60, mean degree 13": partial(random_graph, 60, mean_degree=13),
        "random graphs in 3D, n = 100, mean degree 10": partial(random_graph, 100, mean_degree=10),
        "3 in 10 contacts among 300 points in 3D": contacts,
    }.items():
        kinds, misfits = [], []
        for seed in range(int(np.ceil(30 * share))):
            exact, rng = family(seed=seed)[0], np.random.default_rng(seed)
            lengths = exact.distances.copy()
            lengths[rng.integers(exact.m)] *= 1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.2)
            wrong = datasets.shuffled(Instance(exact.edges, lengths, dim=exact.dim), seed=rng)
            report = dgcycle.check(wrong, seed=0, time_limit=2 * SECONDS)
            if not report.feasible:  # a vertex with few edges can make up for the error
                kinds.append(report.certificate and report.certificate.kind)
            if report.feasible is None:
                lifted = Instance(wrong.edges, wrong.distances, dim=MANY_DIMENSIONS)
                fit = dgcycle.solve(lifted, seed=0, time_limit=SECONDS)
                misfits.append(fit.lde / wrong.scale)
        proven, stress = len(kinds) - len(misfits), kinds.count("stress")
        measured = f"{proven} of {len(kinds)}, {stress} of them by a stress"
        if misfits:
            measured += f"; the rest fit in {MANY_DIMENSIONS}D to {max(misfits):.2%} of the median"
        yield f"one distance 2 to 20% off is proven: {what}", measured, True


def rigidity(data: Path, share: float) -> Iterator[Line]:
    import pyrigi

    pyrigi.Graph.silence_rand_alg_warns = True

    rng, count, agreed, unique = np.random.default_rng(0), int(500 * share), 0, 0
    for seed in range(count):
        dim = 2 + seed % 2
        n = int(rng.integers(dim + 2, 9))  # PyRigi can take minutes on ten vertices in 3D
        graph = nx.gnp_random_graph(n, rng.uniform(0.2, 0.55) + 0.12 * dim, seed=seed)
        other = pyrigi.Graph(graph)
        local, whole = other.is_rigid(dim, prob=1e-9), other.is_globally_rigid(dim, prob=1e-9)
        report = dgcycle.check(on_points(graph, dim, rng), seed=seed)
        found = report.locally_rigid, report.globally_rigid, report.unique
        agreed += found == (local, whole, whole)
        unique += whole
    measured = f"{agreed} of {count} ({unique} globally rigid)"
    yield "rigidity and uniqueness agree with PyRigi", measured, agreed == count

    banana = {*combinations(range(5), 2), *combinations((0, 1, 5, 6, 7), 2)} - {(0, 1)}
    for name, edges, expected in (
        ("K₅,₅ in 3D", product(range(5), range(5, 10)), (True, False)),
        ("double banana", banana, (False, False)),
    ):
        report = dgcycle.check(on_points(nx.Graph(list(edges)), 3, rng), seed=0)
        found = report.locally_rigid, report.globally_rigid
        measured = "{}, {}".format(*found).lower()
        yield f"{name}: locally, globally rigid", measured, found == expected and not report.unique


def undetermined(data: Path, share: float) -> Iterator[Line]:
    instance = datasets.shuffled(datasets.load_paper("100d"), seed=0)
    graph = nx.Graph([(instance.labels[u], instance.labels[v]) for u, v in instance.edges])
    loose = {vertex for vertex, degree in graph.degree if degree < 4}
    loose |= min(nx.connected_components(graph), key=len)
    listed = set(dgcycle.check(instance, seed=0).undetermined)
    yield (
        "undetermined in 100d",
        f"{len(listed)} of {instance.n}, with {len(loose & listed)} of the {len(loose)} "
        "plainly loose ones",
        loose <= listed and len(listed) < 0.05 * instance.n,
    )


def speed(data: Path, share: float) -> Iterator[Line]:
    path = data / "paper/1tii_gph.dat"
    (_, solving, _), (_, seconds, megabytes) = (run_cli(v, path) for v in ("solve", "check"))
    yield (
        "check on 1tii from the CLI",
        f"{seconds:.1f} s ({seconds / solving:.1f} × solve); {megabytes:.0f} MB",
        True,
    )


def hubs(data: Path, share: float) -> Iterator[Line]:
    n = int(20_000 * share)

    def run(graph: nx.Graph) -> tuple[float, bool]:
        instance = datasets.shuffled(on_points(graph, 2, np.random.default_rng(0)), seed=0)
        began = time.process_time()
        report = dgcycle.check(instance, seed=0)
        return time.process_time() - began, report.degrees_of_freedom == len(graph) - 2

    run(nx.path_graph(3))  # so that neither timing includes imports
    (path, path_right), (star, star_right) = run(nx.path_graph(n)), run(nx.star_graph(n - 1))
    measured = f"{star:.2f} s of processor time ({star / path:.1f} × a path)"
    yield f"check on a star of {n:,} vertices", measured, path_right and star_right


def main() -> int:
    # Speed comes first: a child's peak memory starts from its parent's.
    every = speed, hubs, real, generated, cycles, stresses, rigidity, undetermined
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=parts)
    parser.add_argument("--share", type=float, default=1.0, help="run this share of the cases")
    arguments = parser.parse_args()
    if not 0.01 <= arguments.share <= 1:
        parser.error("--share must be from 0.01 to 1")
    data, all_right = os.environ.get("DGCYCLE_DATA"), True
    rows = []
    for name in arguments.only or parts:
        if not data and name not in ("hubs", "generated", "stresses", "rigidity"):
            print(f"skipped {name}: DGCYCLE_DATA is not set")
            continue
        for what, measured, right in parts[name](Path(data or ""), arguments.share):
            rows += printed([(what, measured + " (WRONG)" * (not right))])
            all_right &= right
    if data and not arguments.only and arguments.share == 1:
        publish("check", markdown(["what", "measured"], rows))
    return int(not all_right)


if __name__ == "__main__":
    sys.exit(main())

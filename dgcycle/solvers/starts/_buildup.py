"""Geometric build-up (Dong and Wu), in waves: each vertex from its placed neighbours."""

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import Arcs, distinct
from dgcycle.solvers._lateration import Located, Supports, gather, locate, refine
from dgcycle.solvers.starts._pruning import Bodies, Pruning

# When to give up. In a lattice, edges that lie in the hinges' planes pile up and decide nothing.
_MOST_NOISE = 3e-3  # past this, errors grow faster than relaxation removes them
_MOST_NOISE_IN_INTERVALS = 1e-4  # their middles are either true or of little use
_MISFITS, _VERTICES_PER_MISFIT = 20, 100
_PENDING, _EDGES_PER_PENDING, _MORE_PENDING = 60, 25, 3000
# Supports, beyond 2K. More of them mean more waves, but less drift across a large graph.
_SPARE_SUPPORTS, _SPARE_SUPPORTS_IF_LARGE, _LARGE = 1, 4, 20_000
_SHARE_OF_NEIGHBOURS = 0.4  # that a vertex waits for: about half are placed before it
_SUPPORTS_PER_DIM, _MORE_SUPPORTS = 3, 7  # the most that are used
_THIN_WAVE = 8  # if under one in so many vertices is ready, take those that barely are
_CANDIDATES = 64  # for a single step
_SEED_SHUFFLE = 0.7  # degrees are scaled at random down to this, so that starts differ
# When a vertex is fixed beyond doubt.
_WELL_CONDITIONED = 0.15  # the least leverage across the supports, for a vertex in a wave
_SURE_NOISES, _LEAST_EVIDENCE = 30, 1e-4
_FLAT = 1e-6  # of the widest squared spread
_SINGLE_DAMPING = 1e-4  # its supports may be nearly flat
_LEAN = 0.3  # how much chance bends the way of a free choice
# In error limits: a vertex that waits, and the most that one counts for in the running noise.
_MISFIT, _MOST_COUNTED = 30, 10
_NOISE_MEMORY = 50  # vertices
_LIMIT_PER_NOISE, _LEAST_LIMIT = 4, 1e-7
# Relaxing moves so many vertices per strained one, and goes this far below the goal.
_RELAXED_PER_STRAINED, _LEAST_RELAXED, _HEADROOM = 30, 40, 4
_RELAX_PRECISION, _RELAX_PATIENCE = 0.2, 10
_CHUNK = 20_000  # vertices times K², so that temporaries stay in cache
_STEP_WORK, _WORK_PER_COORDINATE = 27_000, 8


class Growth:
    """One build-up. No step costs in proportion to the whole graph."""

    def __init__(self, network: Network, budget: Budget) -> None:
        self._network, self._budget = network, budget
        self._bodies = Bodies(network)
        self._pruning = Pruning(network, self._bodies, budget)
        self._placed = np.zeros(network.n, dtype=bool)
        self._placed_neighbours = np.zeros(network.n, dtype=np.intp)
        self._frontier = np.empty(0, dtype=np.intp)
        plenty = 2 * network.dim + (
            _SPARE_SUPPORTS if network.n < _LARGE else _SPARE_SUPPORTS_IF_LARGE
        )
        self._wanted = np.clip(_SHARE_OF_NEIGHBOURS * network.degree, network.dim + 1, plenty)
        self._seeds: Ints | None = None
        self._guesses = 0
        self.components = 0
        self.dangling = False  # whether some vertex hung on one placed neighbour
        self.noise = 1e-14  # the typical largest error of a vertex, as seen so far
        self._settled = 0.0  # the largest error that relaxing has lately left

    @property
    def x(self) -> Floats:
        return self._bodies.x

    @property
    def found_noise(self) -> bool:
        return self.noise > (_MOST_NOISE if self._network.exact else _MOST_NOISE_IN_INTERVALS)

    def run(self, most_guesses: int) -> bool:
        """Place every vertex, or give up: on noisy data, on flexible graphs, or out of time."""
        network, pruning = self._network, self._pruning
        most_pending = _PENDING + min(network.m // _EDGES_PER_PENDING, _MORE_PENDING)
        while self._bodies.placed < network.n:
            if (
                self._budget.expired
                or self.found_noise
                or self._guesses > most_guesses
                or pruning.misfits > _MISFITS + network.n // _VERTICES_PER_MISFIT
                or len(pruning.pending) > most_pending
            ):
                return False
            if not len(self._frontier):
                self._seed()
            elif not self._wave():
                self._single()
        pruning.finish(self.noise)
        return True

    def _seed(self) -> None:
        """Begin a component at one of its better connected vertices."""
        network, bodies = self._network, self._bodies
        if self._seeds is None:
            self._seeds = np.argsort(
                -network.degree * self._budget.rng.uniform(_SEED_SHUFFLE, 1, network.n)
            )
        self._seeds = self._seeds[self._placed[self._seeds].argmin() :]
        body = bodies.branch(0, self._seeds[:0], loose=True) if bodies.placed else 0
        self._guesses += 1
        self.components += 1
        self._commit(
            self._seeds[:1], np.zeros((1, network.dim)), body, self._seeds[:0], np.zeros(1)
        )

    def _wave(self) -> bool:
        """Place the vertices whose supports fix them beyond doubt, if there are any."""
        frontier, dim = self._frontier, self._network.dim
        count = self._placed_neighbours[frontier]
        ready = frontier[count >= self._wanted[frontier]]
        if _THIN_WAVE * len(ready) < len(frontier):
            ready = frontier[count > dim]
        results = []
        chunk = _CHUNK // (dim * dim)
        for begin in range(0, len(ready), chunk):
            results.append(self._try_wave(ready[begin : begin + chunk]))
        if not any(len(result[0]) for result in results):
            return False
        vertices, positions, bodies, crossing, errors = (
            results[0] if len(results) == 1 else map(np.concatenate, zip(*results, strict=True))
        )
        body = bodies if self._bodies.open else 0
        self._commit(vertices, positions, body, crossing, errors)
        return True

    def _try_wave(self, ready: Ints) -> tuple[Ints, Floats, Ints, Ints, Floats]:
        arcs = self._arcs_to_placed(ready)
        bodies, inside = self._latest_bodies(arcs, len(ready))
        usable = arcs if inside is None else arcs.where(inside)
        supports, distances, located = self._located(usable, len(ready))
        positions, residuals = refine(supports, distances, located.position)
        leverage = located.height**2 * supports.number + located.spreads[:, 0]
        good = self._is_sure(located) & (leverage > (_WELL_CONDITIONED * distances[:, 0]) ** 2)
        # A vertex that fits far worse than usual waits, so that a mistake does not spread.
        errors = np.abs(residuals).max(axis=1)
        good &= errors < _MISFIT * self._error_limit
        crossing = ready[:0] if inside is None else arcs.edge[~inside & good[arcs.owner]]
        return ready[good], positions[good], bodies[good], crossing, errors[good]

    def _single(self) -> None:
        """Place the least doubtful vertex, on a new body if it has a choice."""
        network, dim = self._network, self._network.dim
        count = self._placed_neighbours[self._frontier]
        ready = self._frontier[count >= min(dim, count.max())]
        if len(ready) > _CANDIDATES:
            ready = ready[np.argsort(-self._placed_neighbours[ready], kind="stable")[:_CANDIDATES]]
        arcs = self._arcs_to_placed(ready)
        bodies, inside = self._richest_bodies(arcs, len(ready))
        supports, distances, located = self._located(arcs.where(inside), len(ready))
        sure = self._is_sure(located)
        rank = (located.spreads > _FLAT * located.spreads[:, -1:] + 1e-20).sum(axis=1)
        width = located.spreads[np.arange(len(ready)), np.minimum(dim - rank, dim - 1)]
        stability = np.tanh(
            np.sqrt(np.abs(width) * (located.height**2 + located.spreads[:, 0].clip(0)))
        )
        best = int((np.minimum(rank, dim - 1) + sure + stability).argmax())

        mine = arcs.owner == best
        body, hinge = int(bodies[best]), arcs.neighbour[mine & inside]
        self.dangling |= len(hinge) < min(2, self._bodies.placed)
        height, position = abs(float(located.height[best])), located.position
        if sure[best]:
            position = refine(supports, distances, position, damping=_SINGLE_DAMPING)[0]
        elif len(hinge) < self._bodies.size[body] and height**2 > self.noise:
            loose = bool(rank[best] < dim - 1)
            self._guesses += loose
            body = self._bodies.branch(body, hinge, loose=loose)
            # Nearly flat supports leave the choice open, but still know the likelier side.
            if loose or located.evidence[best] <= _SURE_NOISES * self.noise:
                position[best] = self._open_side(located, best, hinge, dim - int(rank[best]))
        error = np.linalg.norm(self.x[hinge] - position[best], axis=1)
        error = np.abs(error - network.lengths[arcs.edge[mine & inside]]).max(keepdims=True)
        self._commit(ready[[best]], position[[best]], body, arcs.edge[mine & ~inside], error)

    def _open_side(self, located: Located, row: int, hinge: Ints, freedom: int) -> Floats:
        """Lean away from what is placed: where short distances are known, the others are long."""
        free_axes = located.axes[row, :, : max(freedom, 1)]
        crowd = self.x[self._arcs_to_placed(hinge).neighbour]
        away = (len(crowd) * located.foot[row] - crowd.sum(axis=0)) @ free_axes
        away += (1e-9 + _LEAN * np.abs(away).max()) * self._budget.rng.standard_normal(len(away))
        return located.foot[row] + free_axes @ away * abs(located.height[row]) / np.sqrt(
            away @ away
        )

    def _located(self, arcs: Arcs, count: int) -> tuple[Supports, Floats, Located]:
        most = _SUPPORTS_PER_DIM * self._network.dim + _MORE_SUPPORTS
        supports = gather(self.x, arcs, count, most)
        distances = self._network.lengths[supports.edges]
        self._budget.spend(_STEP_WORK + _WORK_PER_COORDINATE * supports.offsets.size)
        return supports, distances, locate(supports, distances)

    def _is_sure(self, located: Located) -> Mask:
        return located.evidence > _SURE_NOISES * self.noise + _LEAST_EVIDENCE

    def _arcs_to_placed(self, vertices: Ints) -> Arcs:
        arcs = self._network.arcs(vertices)
        return arcs.where(self._placed[arcs.neighbour])

    def _latest_bodies(self, arcs: Arcs, count: int) -> tuple[Ints, Mask | None]:
        """For each owner, the newest body among its neighbours, and the arcs that end in it."""
        bodies = self._bodies
        if not bodies.open:
            return np.zeros(count, dtype=np.intp), None
        homes = bodies.root[bodies.home[arcs.neighbour]]
        latest = np.zeros(count, dtype=homes.dtype)
        np.maximum.at(latest, arcs.owner, homes)
        wanted = latest[arcs.owner]
        inside = homes == wanted
        rows = (~inside).nonzero()[0]
        pairs = zip(arcs.neighbour[rows].tolist(), wanted[rows].tolist(), strict=True)
        inside[rows] = [vertex in bodies.hinge[body] for vertex, body in pairs]
        return latest, inside

    def _richest_bodies(self, arcs: Arcs, count: int) -> tuple[Ints, Mask]:
        """As `_latest_bodies`, but the body that holds the most of each owner's neighbours."""
        bodies = self._bodies
        homes = bodies.root[bodies.home[arcs.neighbour]].tolist()
        ends = np.bincount(arcs.owner, minlength=count).cumsum().tolist()
        neighbours, richest, inside = arcs.neighbour.tolist(), [], []
        for begin, end in zip([0, *ends], ends, strict=False):
            members = {
                body: [
                    homes[row] == body or neighbours[row] in bodies.hinge[body]
                    for row in range(begin, end)
                ]
                for body in sorted(set(homes[begin:end]), reverse=True)
            }
            richest.append(max(members, key=lambda body: sum(members[body])))
            inside += members[richest[-1]]
        return np.array(richest), np.array(inside)

    def _commit(
        self, vertices: Ints, positions: Floats, bodies: Ints | int, crossing: Ints, errors: Floats
    ) -> None:
        self._bodies.place(vertices, positions, bodies)
        self._placed[vertices] = True
        reached = self._network.arcs(vertices).neighbour
        reached = reached[~self._placed[reached]]
        new = distinct(reached[self._placed_neighbours[reached] == 0])
        np.add.at(self._placed_neighbours, reached, 1)
        self._frontier = np.concatenate([self._frontier[~self._placed[self._frontier]], new])
        # A running mean, in which a wave counts by its size and one bad vertex does not dominate.
        share = len(errors) / (len(errors) + min(self._bodies.placed, _NOISE_MEMORY))
        typical = float(np.minimum(errors, _MOST_COUNTED * self._error_limit).sum()) / len(errors)
        limit = self._error_limit
        self.noise += share * (typical - self.noise)
        self._settled *= 1 - share / _LIMIT_PER_NOISE
        self._relax(vertices[errors > limit])
        if len(crossing):
            self._relax_edges(self._pruning.add(crossing, self.noise))

    @property
    def _error_limit(self) -> float:
        return max(
            self._budget.goal, _LIMIT_PER_NOISE * min(self.noise, self._settled), _LEAST_LIMIT
        )

    def _relax_edges(self, edges: list[int]) -> None:
        strained = np.abs(self._bodies.errors(edges)) > self._error_limit
        self._relax(distinct(self._network.edges[edges][strained].ravel()))

    def _relax(self, strained: Ints) -> None:
        """Spread the errors around some vertices, before extrapolation multiplies them."""
        if not len(strained):
            return
        network, budget = self._network, self._budget
        recent = network.ball(
            strained,
            _RELAXED_PER_STRAINED * len(strained) + _LEAST_RELAXED,
            budget.rng,
            self._placed,
        )
        arcs = self._arcs_to_placed(recent)
        if self._pruning.pending:
            arcs = arcs.where(~self._pruning.is_pending[arcs.edge])
        region, vertices = network.around(recent, arcs)
        point = region.relaxed(
            self.x[vertices],
            budget,
            precision=_RELAX_PRECISION,
            patience=_RELAX_PATIENCE,
            goal=budget.goal / _HEADROOM,
        )
        self.x[recent] = point.x[: len(recent)]
        self._settled = max(self._settled, point.largest_error)

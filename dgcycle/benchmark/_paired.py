"""Two formulations compared on the same instances and seeds, at the same cost."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.benchmark._store import Row

CONFIDENCE = 0.95
_SAME_MINIMUM = 1e-4  # two runs that end in one minimum differ by less than this share of the MDE
_MDE, _LDE, _COST, _SEED = range(4)


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Comparison(NamedTuple):
    """Means over the instances. Errors are the first formulation's minus the second's."""

    pairs: int
    mde: Estimate
    lde: Estimate
    wins: float
    """The chance that the first ends at the lower MDE. A tie counts half."""
    short_of_runs: bool
    """Whether all the runs of one, on some instance, cost less than one run of the other."""


def compare(rows: Iterable[Row], first: str, second: str, cost: str) -> Comparison | None:
    """Give the cheaper one the best of as many runs as cost the same; None without two seeds.

    `cost` is a field of the rows. The intervals are the jackknife's, which for equal costs are
    those of the paired t-test. A seed is left out of all instances at once, because it gives
    instances of one size the same start.
    """
    runs = {(row.instance, row.formulation, row.seed): row for row in rows if row.error is None}
    paired = defaultdict(list)
    for (instance, formulation, seed), row in runs.items():
        if formulation == first and (other := runs.get((instance, second, seed))):
            paired[instance].append([_figures(row, cost), _figures(other, cost)])
    samples = [np.array(pairs) for pairs in paired.values() if len(pairs) > 1]
    if not samples:
        return None
    seeds = np.unique(np.concatenate([sample[:, 0, _SEED] for sample in samples]))
    whole = np.mean([_contrast(sample) for sample in samples], axis=0)
    partial = [
        np.mean([_contrast(sample[sample[:, 0, _SEED] != seed]) for sample in samples], axis=0)
        for seed in seeds
    ]
    errors = np.sqrt((len(seeds) - 1) * np.var(partial, axis=0))
    margins = _t_quantile(min(map(len, samples)) - 1) * errors
    mde, lde = (Estimate(whole[k], whole[k] - margins[k], whole[k] + margins[k]) for k in (0, 1))
    short = any(_affordable(sample).max() > len(sample) for sample in samples)
    return Comparison(sum(map(len, samples)), mde, lde, float(whole[2]), short)


def _figures(row: Row, cost: str) -> list[float]:
    # What is left of the errors of a realization is rounding, and should rank nothing.
    errors = [0.0, 0.0] if row.status == "realized" else [row.mde, row.lde]
    return [*errors, getattr(row, cost), row.seed]


def _contrast(sample: Floats) -> Floats:
    """The differences in MDE and LDE, and the chance to win, from (seed, formulation, figure)."""
    ours, theirs = (runs[np.lexsort(runs.T[[_LDE, _MDE]])] for runs in sample.swapaxes(0, 1))
    our_odds, their_odds = (best_of(count, len(sample)) for count in _affordable(sample))
    differences = (our_odds @ ours - their_odds @ theirs)[[_MDE, _LDE]]
    ties = np.isclose(ours[:, _MDE, None], theirs[:, _MDE], rtol=_SAME_MINIMUM, atol=0)
    wins = np.where(ties, 0.5, ours[:, _MDE, None] < theirs[:, _MDE])
    return np.append(differences, our_odds @ wins @ their_odds)


def _affordable(sample: Floats) -> Floats:
    """How many runs of each formulation cost as much as one of the dearer."""
    costs = sample[:, :, _COST].mean(axis=0)
    return costs.max() / costs if costs.min() > 0 else np.ones(2)


def best_of(count: float, size: int) -> Floats:
    """The chance of each of `size` ranked runs to be the best of `count` drawn from them.

    Drawing without replacement makes the expected best unbiased. `count` need not be whole.
    """
    passed_over = np.cumprod((1 - count / np.arange(size, 0, -1)).clip(min=0))
    return -np.diff(passed_over, prepend=1.0)


def _t_quantile(freedom: int) -> float:
    from scipy.stats import t

    return float(t.ppf((1 + CONFIDENCE) / 2, freedom))

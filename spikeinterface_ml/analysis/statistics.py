"""The papers' statistical tests."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..core.errors import InputError

_PERMUTATIONS_AT_A_TIME = 10_000


def _values(values: Sequence[float], name: str, *, least: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 1 or len(array) < least or not np.isfinite(array).all():
        raise InputError(f"{name} needs at least {least} values, one for each recording or unit, and no NaN.")
    return array


def _t_test(first: np.ndarray, second: np.ndarray, alpha: float) -> dict[str, Any]:
    normality_p = min(stats.shapiro(first).pvalue, stats.shapiro(second).pvalue)
    tail = stats.f.cdf(first.var(ddof=1) / second.var(ddof=1), len(first) - 1, len(second) - 1)
    variance_p = 2 * min(tail, 1 - tail)
    equal_variances = variance_p >= alpha
    result = stats.ttest_ind(first, second, equal_var=equal_variances)
    return {
        "mean_first": first.mean(),
        "mean_second": second.mean(),
        "normality_p": normality_p,
        "normal": normality_p >= alpha,
        "variance_p": variance_p,
        "test": "Student" if equal_variances else "Welch",
        "t": result.statistic,
        "p": result.pvalue,
    }


def compare_conditions(changes: Mapping[str, Sequence[float]], *, alpha: float = 0.05) -> pd.DataFrame:
    """Two-sided t-tests between every two conditions, given one value for each recording.

    Student's test is used unless an F-test at `alpha` finds unequal variances; then Welch's is. ``normal`` tells
    whether both samples pass Shapiro-Wilk's test. The p-values are not corrected for the number of pairs.
    """
    samples = {name: _values(values, f"Condition {name!r}", least=3) for name, values in changes.items()}
    if len(samples) < 2:
        raise InputError("Give at least two conditions.")
    rows = [
        {"first": first, "second": second, **_t_test(samples[first], samples[second], alpha)}
        for first, second in itertools.combinations(samples, 2)
    ]
    return pd.DataFrame(rows)


def difference_test(scores: pd.DataFrame) -> pd.DataFrame:
    """One-sided paired t-tests on `difference_scores`: are the second sorter's own spikes less consistent?"""
    rows = []
    for measure in ("interval", "amplitude"):
        first = _values(scores[f"{measure}_first"], "The test", least=2)
        second = _values(scores[f"{measure}_second"], "The test", least=2)
        result = stats.ttest_rel(second, first, alternative="greater")
        rows.append((measure, len(first), first.mean(), second.mean(), result.statistic, result.pvalue))
    return pd.DataFrame(rows, columns=["measure", "pairs", "mean_first", "mean_second", "t", "p"])


def weighted_permutation_test(
    first: Sequence[float], second: Sequence[float], weights: Sequence[float], *, repeats: int = 100_000, seed: int = 0
) -> pd.DataFrame:
    """A two-sided test of paired scores, by flipping the signs of their weighted differences at random."""
    first_scores = _values(first, "first", least=2)
    second_scores = _values(second, "second", least=2)
    factors = _values(weights, "weights", least=2)
    if not len(first_scores) == len(second_scores) == len(factors) or (factors <= 0).any() or repeats < 1:
        raise InputError("Give two scores and one positive weight for each recording, and at least one repeat.")
    terms = (first_scores - second_scores) * factors / factors.sum()
    difference = terms.sum()
    rng = np.random.default_rng(seed)
    as_extreme = 0  # not by SciPy's test, which takes a rounding error between equal scores for a difference
    for done in range(0, repeats, _PERMUTATIONS_AT_A_TIME):
        signs = rng.choice([-1, 1], (min(_PERMUTATIONS_AT_A_TIME, repeats - done), len(terms)))
        as_extreme += (np.abs(signs @ terms) >= abs(difference) - 1e-12).sum()
    return pd.DataFrame([{"recordings": len(terms), "difference": difference, "p": (as_extreme + 1) / (repeats + 1)}])

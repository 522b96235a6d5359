"""The papers' statistical tests."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from ..core.errors import InputError


def _values(values: Sequence[float], name: str, least: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 1 or len(array) < least or not np.isfinite(array).all():
        raise InputError(f"{name} needs at least {least} values, one for each recording or unit, and no NaN.")
    return array


def compare_conditions(changes: Mapping[str, Sequence[float]], *, alpha: float = 0.05) -> pd.DataFrame:
    """Two-sided t-tests between every two conditions, given one value for each recording.

    Student's test is used unless an F-test at `alpha` finds unequal variances; then Welch's is. ``normal`` tells
    whether both samples pass Shapiro-Wilk's test. The p-values are not corrected for the number of pairs.
    """
    samples, rows = {name: _values(values, f"Condition {name!r}", 3) for name, values in changes.items()}, []
    if len(samples) < 2:
        raise InputError("Give at least two conditions.")
    for (first, a), (second, b) in itertools.combinations(samples.items(), 2):
        tail = stats.f.cdf(a.var(ddof=1) / b.var(ddof=1), len(a) - 1, len(b) - 1)
        variance_p, normality_p = 2 * min(tail, 1 - tail), min(stats.shapiro(a).pvalue, stats.shapiro(b).pvalue)
        result = stats.ttest_ind(a, b, equal_var=variance_p >= alpha)
        test = "Student" if variance_p >= alpha else "Welch"
        rows.append(
            (
                first,
                second,
                a.mean(),
                b.mean(),
                normality_p,
                normality_p >= alpha,
                variance_p,
                test,
                result.statistic,
                result.pvalue,
            )
        )
    return pd.DataFrame(
        rows,
        columns=[
            "first",
            "second",
            "mean_first",
            "mean_second",
            "normality_p",
            "normal",
            "variance_p",
            "test",
            "t",
            "p",
        ],
    )


def difference_test(scores: pd.DataFrame) -> pd.DataFrame:
    """One-sided paired t-tests on `difference_scores`: are the second sorter's own spikes less consistent?"""
    rows = []
    for measure in ("interval", "amplitude"):
        first, second = (_values(scores[f"{measure}_{side}"], "The test", 2) for side in ("first", "second"))
        result = stats.ttest_rel(second, first, alternative="greater")
        rows.append((measure, len(first), first.mean(), second.mean(), result.statistic, result.pvalue))
    return pd.DataFrame(rows, columns=["measure", "pairs", "mean_first", "mean_second", "t", "p"])


def weighted_permutation_test(
    first: Sequence[float], second: Sequence[float], weights: Sequence[float], *, repeats: int = 100_000, seed: int = 0
) -> pd.DataFrame:
    """A two-sided test of paired scores, by flipping the signs of their weighted differences at random."""
    a, b, w = _values(first, "first", 2), _values(second, "second", 2), _values(weights, "weights", 2)
    if not len(a) == len(b) == len(w) or (w <= 0).any() or repeats < 1:
        raise InputError("Give two scores and one positive weight for each recording, and at least one repeat.")
    terms, rng = (a - b) * w / w.sum(), np.random.default_rng(seed)
    sizes = np.diff(np.r_[0:repeats:10_000, repeats])
    extreme = sum(
        (np.abs(rng.choice([-1, 1], (size, len(terms))) @ terms) >= abs(terms.sum()) - 1e-12).sum() for size in sizes
    )
    return pd.DataFrame([{"recordings": len(terms), "difference": terms.sum(), "p": (extreme + 1) / (repeats + 1)}])

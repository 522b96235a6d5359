"""Two cells whose shapes are so close that a few hundred spikes show no sure dip between them.

They still fit two modes as narrow as the noise far better than one wide one, and they fire side by side. A cell that
drifts can form such modes too, but stays in each for long.
"""

import numpy as np

from ...core.spike_trains import mixing

# All tuned. Places are in units of the noise.
_MIN_SPIKES = 100
_MAX_OFFSET = 6.0  # from the median; missed collisions lie further out
_MAX_SPREAD = 1.2
_MIN_DISTANCE = 3.0  # in spreads; the halves of an evenly filled range lie closer
_MIN_SHARE = 0.25  # a smaller mode may be the tail of the other
_MIN_GAIN = 12.0  # twice the log-likelihood ratio; one wide mode reaches it in under one case in a hundred
_MIN_MIXING = 0.6  # the changes from one mode to the other, over those of chance


def find_close_cells(places: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """Which spikes are the second cell's, from their places along one change of shape; None if there is one cell."""
    inliers = places[np.abs(places - np.median(places)) < _MAX_OFFSET].astype(float)
    if len(inliers) < _MIN_SPIKES or inliers.std() < _MIN_DISTANCE / 2:
        return None
    from sklearn.mixture import GaussianMixture  # slow to import, and few clusters get this far

    modes = GaussianMixture(
        n_components=2,
        covariance_type="tied",
        means_init=np.quantile(inliers, [0.25, 0.75])[:, None],
        weights_init=[0.5, 0.5],
        precisions_init=[[1.0]],  # the noise's
        random_state=0,
    ).fit(inliers[:, None])
    spread = np.sqrt(modes.covariances_.item())
    true_spread = max(spread, 1.0)  # only chance makes a mode narrower than the noise
    as_one = -np.log(2 * np.pi * np.e * inliers.var()) / 2  # the mean log-likelihood of one Gaussian
    are_narrow_and_sure = (
        spread < _MAX_SPREAD
        and np.ptp(modes.means_) > _MIN_DISTANCE * true_spread
        and modes.weights_.min() > _MIN_SHARE
        and 2 * len(inliers) * (modes.score(inliers[:, None]) - as_one) > _MIN_GAIN
    )
    sides = modes.predict(places[:, None]) == 1
    return sides if are_narrow_and_sure and mixing(times, is_second=sides) > _MIN_MIXING else None

"""PseudoSorter for waveforms that are already cut."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import threadpool_limits

from ..core.errors import InputError
from ..core.jobs import one_blas_thread
from ..core.networks import torch_threads
from .cut_waveforms import Conditioner, nearest_template, regroup
from .features import feature_scaling, raw_features, scaled
from .params import PseudoSorterParams
from .pseudolabels import train_classifiers

_MOST_REGROUPED = 40_000


class PseudoLabelClustering(ClusterMixin, TransformerMixin, BaseEstimator):
    """Cluster spike waveforms by contrastive pretraining and rounds of pseudolabels.

    Parameters
    ----------
    n_clusters : int or None, default=None
        The number of neurons; None estimates it.
    random_state : int, RandomState or None, default=None
        Seeds all random choices.
    preset : {"default", "paper"}, default="default"
        As for the sorter.
    params : dict or None, default=None
        Any of the sorter's parameters about features, network and training.

    Attributes
    ----------
    labels_ : ndarray of shape (n_spikes,)
    n_clusters_ : int
    cluster_centers_ : ndarray of shape (n_clusters_, n_features_in_)
        The mean waveforms.
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        random_state: Any = None,
        preset: str = "default",
        params: dict[str, Any] | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.random_state = random_state
        self.preset = preset
        self.params = params

    def _waveforms(self, X: Any, reset: bool) -> np.ndarray:
        """As (spikes, channels, samples)."""
        shape: Any = getattr(X, "shape", ())
        flat = validate_data(
            self,
            np.reshape(X, (shape[0], -1)) if len(shape) == 3 else X,
            reset=reset,
            dtype=np.float64,
            ensure_min_features=2 if reset else 1,
        )
        if reset:
            self._channels = shape[2] if len(shape) == 3 else 1
        return flat.reshape(len(flat), -1, self._channels).transpose(0, 2, 1)

    def _features(self, waveforms: np.ndarray) -> np.ndarray:
        return raw_features(
            waveforms if self._conditioner is None else self._conditioner(waveforms), self._conditioner is not None
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster `X`, of shape (spikes, samples) or (spikes, samples, channels), aligned on the spikes' peaks."""
        random_state = np.random.RandomState() if self.random_state is None else check_random_state(self.random_state)
        seed = int(random_state.randint(2**31))
        params = PseudoSorterParams.resolve({**(self.params or {}), "preset": self.preset, "n_units": self.n_clusters})
        waveforms, rng = self._waveforms(X, reset=True), np.random.default_rng(seed)
        if len(waveforms) < (self.n_clusters or 1):
            raise InputError(f"n_samples={len(waveforms)} should be >= n_clusters={self.n_clusters}.")
        order = rng.permutation(len(waveforms))[: max(params.max_spikes, _MOST_REGROUPED)]
        with one_blas_thread, threadpool_limits(1, "openmp"), torch_threads():
            self._conditioner = Conditioner.fit(waveforms[order[:5000]], rng) if params.whiten else None
            features = self._features(waveforms[order])
            self._scaling = feature_scaling(features, params.whiten)
            inputs = scaled(features, self._scaling)
            own = params.model_copy(update={"n_units": None}) if params.match_templates else params
            (self._classifier,) = train_classifiers([inputs[: params.max_spikes]], own, [seed])
            self._templates = None
            if params.match_templates and params.whiten:
                self._templates = regroup(features, self._classifier.classify(inputs), self.n_clusters)
            found = self._classes(waveforms)
        self._used, self.labels_ = np.unique(found, return_inverse=True)
        self.n_clusters_ = len(self._used)
        means = [waveforms[self.labels_ == label].mean(axis=0).T.ravel() for label in range(self.n_clusters_)]
        self.cluster_centers_ = np.array(means)
        return self

    def _classes(self, waveforms: np.ndarray, allowed: np.ndarray | slice = slice(None)) -> np.ndarray:
        features = self._features(waveforms)
        if self._templates is None:
            return self._classifier.logits(scaled(features, self._scaling))[:, allowed].argmax(axis=1)
        return nearest_template(features, *(part[allowed] for part in self._templates))

    def predict(self, X: Any) -> np.ndarray:
        """The cluster of each waveform."""
        check_is_fitted(self)
        return self._classes(self._waveforms(X, reset=False), self._used)

    def transform(self, X: Any) -> np.ndarray:
        """The learnt embedding of each waveform."""
        check_is_fitted(self)
        return self._classifier.embed(scaled(self._features(self._waveforms(X, reset=False)), self._scaling)).astype(
            float
        )

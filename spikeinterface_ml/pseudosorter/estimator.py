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
from .cut_clusters import CutTemplates, nearest_template, regroup
from .cut_waveforms import Conditioner
from .features import feature_scaling, scaled
from .paper.differences import differences
from .params import PseudoSorterParams
from .pseudolabels import train_classifiers

_MAX_REGROUPED_SPIKES = 40_000
_MAX_CONDITIONING_SPIKES = 5000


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

    def _waveforms(self, X: Any, *, reset: bool) -> np.ndarray:
        """As (spikes, channels, samples)."""
        shape: Any = getattr(X, "shape", ())
        has_channels = len(shape) == 3
        if has_channels:
            X = np.reshape(X, (shape[0], -1))
        flat = validate_data(self, X, reset=reset, dtype=np.float64, ensure_min_features=2 if reset else 1)
        if reset:
            self._channels = shape[2] if has_channels else 1
        return flat.reshape(len(flat), -1, self._channels).transpose(0, 2, 1)

    def _features(self, waveforms: np.ndarray) -> np.ndarray:
        if self._conditioner is None:
            return differences(waveforms)
        return self._conditioner(waveforms)

    def _learn(self, waveforms: np.ndarray, params: PseudoSorterParams, seed: int) -> None:
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(waveforms))[: max(params.max_spikes, _MAX_REGROUPED_SPIKES)]
        self._conditioner: Conditioner | None = None
        if params.whiten:
            self._conditioner = Conditioner.fit(waveforms[order[:_MAX_CONDITIONING_SPIKES]], rng)
        features = self._features(waveforms[order])
        self._scaling = feature_scaling(features, whitened=params.whiten)
        inputs = scaled(features, self._scaling)

        if params.match_templates:  # the network then makes fine classes, whatever the count
            params = params.model_copy(update={"n_units": None})
        (self._classifier,) = train_classifiers([inputs[: params.max_spikes]], params, seed=[seed])
        self._templates = None
        if params.match_templates and params.whiten:
            self._templates = regroup(features, self._classifier.classify(inputs), count=self.n_clusters)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster `X`, of shape (spikes, samples) or (spikes, samples, channels), aligned on the spikes' peaks."""
        random_state = np.random.RandomState() if self.random_state is None else check_random_state(self.random_state)
        seed = int(random_state.randint(2**31))
        params = PseudoSorterParams.resolve({**(self.params or {}), "preset": self.preset, "n_units": self.n_clusters})
        waveforms = self._waveforms(X, reset=True)
        if len(waveforms) < (self.n_clusters or 1):
            raise InputError(f"n_samples={len(waveforms)} should be >= n_clusters={self.n_clusters}.")
        with one_blas_thread, threadpool_limits(1, "openmp"), torch_threads():
            self._learn(waveforms, params, seed)
            classes = self._classes(waveforms)
        self._used, self.labels_ = np.unique(classes, return_inverse=True)
        self.n_clusters_ = len(self._used)
        means = [waveforms[self.labels_ == label].mean(axis=0).T.ravel() for label in range(self.n_clusters_)]
        self.cluster_centers_ = np.array(means)
        return self

    def _classes(self, waveforms: np.ndarray, allowed: np.ndarray | slice = slice(None)) -> np.ndarray:
        features = self._features(waveforms)
        if self._templates is None:
            return self._classifier.logits(scaled(features, self._scaling))[:, allowed].argmax(axis=1)
        templates, shares = self._templates
        return nearest_template(features, CutTemplates(templates[allowed], shares[allowed]))

    def predict(self, X: Any) -> np.ndarray:
        """The cluster of each waveform."""
        check_is_fitted(self)
        return self._classes(self._waveforms(X, reset=False), self._used)

    def transform(self, X: Any) -> np.ndarray:
        """The learnt embedding of each waveform."""
        check_is_fitted(self)
        features = self._features(self._waveforms(X, reset=False))
        return self._classifier.embed(scaled(features, self._scaling))

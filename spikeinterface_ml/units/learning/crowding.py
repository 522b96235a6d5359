"""A bound on the clusters in one place, since the work on each spike and on each pair grows with their number."""

import itertools

import numpy as np

from ...core.jobs import Job
from ...signal.cleaning.summary import name_some
from .cluster import Cluster
from .compare import footprint_overlaps
from .sample import Sample

# Tuned: about twice what the most crowded simulated tissue needs.
_MAX_CLUSTERS = 64
_SAME_PLACE_OVERLAP = 0.85  # of the footprints


def without_crowding(clusters: list[Cluster], sample: Sample, job: Job) -> list[Cluster]:
    """Where there are too many, the busiest are kept."""
    if len(clusters) <= _MAX_CLUSTERS:
        return clusters
    overlaps = footprint_overlaps(clusters)
    is_kept = np.zeros(len(clusters), bool)
    for index in np.argsort([-cluster.count for cluster in clusters], kind="stable"):
        row = slice(*overlaps.indptr[index : index + 2])
        neighbours = overlaps.indices[row][overlaps.data[row] > _SAME_PLACE_OVERLAP]
        is_kept[index] = np.count_nonzero(is_kept[neighbours]) < _MAX_CLUSTERS
    if not is_kept.all():
        channels = np.unique([cluster.anchor.channel for cluster in itertools.compress(clusters, ~is_kept)])
        job.warn(
            f"The limit of {_MAX_CLUSTERS} templates in one place was reached on channels "
            f"{name_some(sample.source.channel_ids[channels].tolist())}, so rare units there may be missing. "
            "Look for an artefact there."
        )
    return list(itertools.compress(clusters, is_kept))

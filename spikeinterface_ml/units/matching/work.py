"""How much work matching did, and telling the user where it had to give up."""

from typing import NamedTuple

import numpy as np

from ...core.jobs import Job
from ...signal.cleaning.summary import name_some
from ...signal.source import Source


class Work(NamedTuple):
    fits: int
    skipped: np.ndarray  # for each channel, the peaks that were not tried
    hops_behind: int = 0


def report_work(works: list[Work], source: Source, job: Job, *, during: str) -> None:
    job.work["template_fits"] += sum(work.fits for work in works)
    skipped = sum((work.skipped for work in works), np.zeros(len(source.channels), int))
    if skipped.any():
        job.work["skipped_peaks"] += int(skipped.sum())
        names = name_some(source.channel_ids[skipped > 0].tolist())
        job.warn(
            f"The limit on work was reached on channels {names} while {during}, so spikes there were missed. Look for "
            "an artefact there, and exclude its period."
        )

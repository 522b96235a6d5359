"""What an updated model knows of its units' past."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...core.storage import Arrays, expect, nest, unnest
from .link import Links
from .portraits import Portrait, portraits_from_arrays, portraits_to_arrays

if TYPE_CHECKING:
    import pandas as pd

_STATUS_NAMES = np.array(["kept", "lost", "new"])
KEPT = 0
LOST = 1
NEW = 2


@dataclass(frozen=True)
class Lineage:
    """The arrays have a row for each unit of the updated model."""

    statuses: np.ndarray
    confidences: np.ndarray  # that the status is right
    lost: list[Portrait]  # so that a later update can find them again

    @staticmethod
    def of(links: Links, earlier: list[Portrait]) -> "Lineage":
        is_kept = np.isin(np.arange(len(links.earlier_confidences)), links.ids)
        is_new = links.ids >= len(is_kept)
        return Lineage(
            statuses=np.r_[np.where(is_kept, KEPT, LOST), np.full(is_new.sum(), NEW)].astype(np.int64),
            confidences=np.r_[links.earlier_confidences, links.later_confidences[is_new]],
            lost=[portrait for portrait in earlier if not is_kept[portrait.unit]],
        )

    def units_with(self, status: int) -> np.ndarray:
        return np.flatnonzero(self.statuses == status)

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            {
                "unit_id": np.arange(len(self.statuses)),
                "status": _STATUS_NAMES[self.statuses],
                "confidence": self.confidences.round(3),
            }
        )

    def to_arrays(self) -> Arrays:
        by_unit = {"statuses": self.statuses, "confidences": self.confidences}
        return nest("lineage", by_unit | portraits_to_arrays(self.lost))

    @staticmethod
    def from_arrays(arrays: Arrays, *, units: int, channels: int, samples: int) -> "Lineage | None":
        stored = unnest("lineage", arrays)
        if not stored:
            return None
        expect(stored["statuses"], np.int64, (units,), within=(KEPT, NEW))
        expect(stored["confidences"], np.float64, (units,), within=(0, 1))
        lost = portraits_from_arrays(stored, units=units, channels=channels, samples=samples)
        return Lineage(stored["statuses"], stored["confidences"], lost)

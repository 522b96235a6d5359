"""The options of `live` that choose channels and pulses."""

import re
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

from ..core.errors import InputError

if TYPE_CHECKING:
    from ..live.outputs import Output
    from ..live.trigger import Trigger


def read_numbers(text: str, *, flag: str) -> list[int]:
    """'0-2,5' as [0, 1, 2, 5]."""
    numbers: list[int] = []
    for part in text.split(","):
        bounds = re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part, re.ASCII)
        if bounds is None or int(bounds[2] or bounds[1]) < int(bounds[1]):
            raise InputError(f"{flag} {text!r:.80} is not a list of numbers. Write it like 3, or like 0-15,20.")
        numbers += range(int(bounds[1]), int(bounds[2] or bounds[1]) + 1)
    return numbers


class TriggerOptions(NamedTuple):
    units: str | None
    via: str | None
    address: str | None
    line: str | None
    timing_ms: dict[str, float]

    def connect(self, connections: ExitStack, model: Any, *, source: str, address: str | None) -> "Trigger | None":
        """All is checked before the line is touched. `address` is the source's."""
        from ..live.trigger import Trigger, check_timing, check_units

        if self.units is None:
            if self.via or self.address or self.line:
                raise InputError("No pulse would be given. Name the unit with --trigger.")
            return None
        if model is None:
            raise InputError("--trigger names units of a --model. Calibrate or sort first, and give that model.")
        units = read_numbers(self.units, flag="--trigger")
        check_units(units, count=len(model.unit_ids))
        check_timing(**self.timing_ms)
        rig = self.via or source
        output = self._output(rig, address=self.address or (address if rig == source == "spikeglx" else None))
        return Trigger(connections.enter_context(output), units, **self.timing_ms)

    def _output(self, rig: str, *, address: str | None) -> "Output":
        from ..live import OpenEphysOutput, SpikeGLXOutput

        if rig == "openephys":
            line = self.line or "1"
            if address is None or not line.isdecimal():
                raise InputError("Give the Network Events plugin's --trigger-address, and a number as --trigger-line.")
            return OpenEphysOutput(address, line=int(line))
        if rig != "spikeglx":
            raise InputError("Say which program gives the pulses: --trigger-via openephys, or --trigger-via spikeglx.")
        if self.line is None:
            raise InputError("Give the output as --trigger-line, such as Dev1/port0/line2, or a OneBox's slot21/ao3.")
        return SpikeGLXOutput(line=self.line) if address is None else SpikeGLXOutput(address, line=self.line)

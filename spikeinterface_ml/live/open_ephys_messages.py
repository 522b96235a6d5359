"""The messages of Open Ephys's ZMQ Interface plugin: one for each channel of each block."""

import json
import re
from typing import NamedTuple

import numpy as np

from .source import MAX_SAMPLE_NUMBER, MAX_STREAM_RATE_HZ

DATA = b"DATA\0"
EVENT = b"EVENT\0"
MAX_MESSAGE_BYTES = 2**20
MAX_HEADER_BYTES = 2**14
_MESSAGE_NUMBERS = 2**32  # they are signed, and wrap after 8 hours of a probe
_MOST_MISSED_MESSAGES = 2**24  # chosen: some minutes of a probe
_SAMPLE_TYPE = np.dtype("<f4")
_OLD_PLUGIN_MARK = b'"message_no"'
# Each with its value, and the character after that.
_SHARED_FIELDS = re.compile(rb'"(?:stream|sample_num|num_samples|sample_rate)"\s*:\s*(?:"[^"]*"|[^,}\s]+).', re.DOTALL)
_SHARED_FIELD_COUNT = 4
_CHANNEL = re.compile(rb'"channel_num"\s*:\s*(\d{1,9})[,}\s]')


class OldPluginError(ValueError):
    """Plugin 0.2 and older send all channels in one message."""


class Channels(NamedTuple):
    """Of one block, from one or several messages."""

    first_message: int
    last_message: int
    stream: str
    numbers: list[int]
    first_sample: int
    rate_hz: float
    values: np.ndarray  # (channels, samples)


def is_restart(last_message: int, message: int) -> bool:
    """Whether the numbers have begun again, which they do with each acquisition."""
    return (message - last_message) % _MESSAGE_NUMBERS > _MOST_MISSED_MESSAGES


def parse_message(frames: list[bytes]) -> Channels | None:
    """None for events and spikes; ValueError for anything malformed."""
    kind = frames[0].rstrip(b"\0")
    if kind == EVENT.rstrip(b"\0"):
        return None
    if any(_OLD_PLUGIN_MARK in frame[:MAX_HEADER_BYTES] for frame in frames[:2]):
        raise OldPluginError("a message of the old plugin")
    if kind != DATA.rstrip(b"\0") or len(frames) != 3 or len(frames[1]) > MAX_HEADER_BYTES:
        raise ValueError("not three frames that start with DATA and a short header")
    _, header_text, payload = frames
    if len(payload) > MAX_MESSAGE_BYTES:
        raise ValueError(f"more than the limit of {MAX_MESSAGE_BYTES} bytes")
    try:
        header = json.loads(header_text)
        content = header["content"]
        number = header["message_num"]
        channel = content["channel_num"]
        first_sample = content["sample_num"]
        samples = content["num_samples"]
        stream = str(content["stream"])
        rate_hz = float(content["sample_rate"])
    except (KeyError, TypeError, RecursionError, OverflowError) as error:
        raise ValueError(f"a bad header ({error!r:.80})") from None
    counts = (channel, first_sample, samples)
    if (
        type(number) is not int
        or not all(type(count) is int and 0 <= count < MAX_SAMPLE_NUMBER for count in counts)
        or not 0 < rate_hz < MAX_STREAM_RATE_HZ
    ):
        raise ValueError("a number in the header is out of range")
    if samples == 0 or len(payload) != _SAMPLE_TYPE.itemsize * samples:
        raise ValueError(f"{len(payload)} bytes for {samples} samples")
    return Channels(
        first_message=number,
        last_message=number,
        stream=stream,
        numbers=[channel],
        first_sample=first_sample,
        rate_hz=rate_hz,
        values=np.frombuffer(payload, _SAMPLE_TYPE)[None],
    )


def parse_together(messages: list[list[bytes]]) -> Channels | None:
    """If all are of one block; otherwise None, and each must be parsed alone.

    Parsing every header would take a whole core for a probe. So only the first and the last are parsed, and the others
    are searched for the same text.
    """
    try:
        _, headers, payloads = zip(*messages, strict=True)
        first = parse_message(messages[0])
        last = parse_message(messages[-1])
    except ValueError:
        return None
    if first is None or last is None or is_restart(first.first_message, last.first_message):
        return None
    text = b"".join(headers)
    shared = _SHARED_FIELDS.findall(headers[0])
    numbers = list(map(int, _CHANNEL.findall(text)))
    are_alike = (
        len(shared) == _SHARED_FIELD_COUNT
        and all(text.count(field) == len(messages) for field in shared)
        and len(numbers) == len(set(numbers)) == len(messages)
        and len(set(map(len, payloads))) == 1
    )
    if not are_alike:
        return None
    values = np.frombuffer(b"".join(payloads), _SAMPLE_TYPE).reshape(len(messages), -1)
    return first._replace(last_message=last.last_message, numbers=numbers, values=values)


def channel_name(frames: list[bytes]) -> str:
    """Of a message that has been parsed."""
    return str(json.loads(frames[1])["content"].get("channel_name", ""))

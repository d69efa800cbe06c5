"""What all digitizers check: that a window makes sense, and that a record is new."""

import math
import zlib
from collections import deque

from drivers._errors import BadCaptureError, InstrumentError
from drivers._protocols import Window

_REMEMBERED_RECORDS = 16
_COMPARED_BYTES = 1 << 18


def peak_volts(level_dbm: float) -> float:
    """Of a tone into 50 ohm."""
    return 10 ** (level_dbm / 20) / math.sqrt(10)


def check_window(name: str, window: Window) -> None:
    rate_hz = window.bandwidth_hz if window.sample_rate_hz is None else window.sample_rate_hz
    if not (
        all(0 < value < math.inf for value in (window.centre_hz, window.bandwidth_hz, rate_hz, window.samples))
        and window.samples == int(window.samples)
        and all(abs(level_dbm) < 200 for level_dbm in (window.range_dbm, window.source_dbm or 0))
    ):
        raise InstrumentError(
            f"{name} needs a positive centre, bandwidth and sample rate, a whole number of samples and levels within "
            f"200 dB of 1 mW, not {window}."
        )


class Freshness:
    """Noise makes every real record unique, so one that comes again is old, or the other channel's."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._seen: deque[int] = deque(maxlen=_REMEMBERED_RECORDS)

    def check(self, record: memoryview) -> None:
        fingerprint = zlib.crc32(record[-_COMPARED_BYTES:], zlib.crc32(record[:_COMPARED_BYTES]))
        if fingerprint in self._seen:
            raise BadCaptureError(
                f"{self._name} sent the same record twice. Take the capture again; if that goes on, check that it "
                f"triggers, and that its range is low enough to show some noise.",
                "mismatched",
            )
        self._seen.append(fingerprint)

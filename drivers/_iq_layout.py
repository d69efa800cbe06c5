"""Turns an analyzer's binary records into volts, as its profile lays them out."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers._captures import peak_volts
from drivers._profile import Profile

Codes = NDArray[Any]  # (sample, I or Q), a view of the record

_SCPI_NOT_A_NUMBER = 9.9e37


class IqLayout:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._type = np.dtype(profile["data.sample_type"]).newbyteorder(
            ">" if profile["data.byte_order"] == "big" else "<"
        )
        self.channels_in_record = 1 if profile["data.channels"] == "separate" else 2

    def record_bytes(self, samples: int) -> int:
        return 2 * samples * self.channels_in_record * self._type.itemsize

    def split(self, record: memoryview) -> list[Codes]:
        """The channels of a record, in the order in which they came."""
        values, channels = np.frombuffer(record, self._type), self.channels_in_record
        interleaving = self._profile["data.interleaving"]
        paired = interleaving in ("IQIQ", "QIQI")
        if self._profile["data.channels"] != "alternating":
            codes = values.reshape(channels, -1, 2) if paired else values.reshape(channels, 2, -1).transpose(0, 2, 1)
        elif paired:
            codes = values.reshape(-1, channels, 2).transpose(1, 0, 2)
        else:
            codes = values.reshape(2, -1, channels).transpose(2, 1, 0)
        return list(codes[:, :, ::-1] if interleaving.startswith("Q") else codes)

    def fault(self, record: memoryview) -> str | None:
        """Either "clipped" for an integer at the end of its range, "invalid" for what is no number, or None."""
        values = np.frombuffer(record, self._type)
        with np.errstate(invalid="ignore"):
            low, high = values.min(), values.max()
        if self._type.kind == "f":
            return None if -_SCPI_NOT_A_NUMBER < low <= high < _SCPI_NOT_A_NUMBER else "invalid"
        limits = np.iinfo(self._type)
        return "clipped" if low == limits.min or high == limits.max else None

    def seems_swapped(self, record: memoryview) -> bool:
        """Read in the wrong byte order, a weak signal fills the whole range."""
        stated = np.frombuffer(record, self._type)
        with np.errstate(all="ignore"):
            sizes = [
                np.abs(np.nan_to_num(values.astype(float), nan=np.inf) - self._profile["data.zero"]).max()
                for values in (stated, stated.byteswap())
            ]
        return bool(sizes[0] / 4 > sizes[1] and (self._type.kind != "f" or sizes[0] > 1e12))

    def volts(self, codes: Codes, range_dbm: float, reported_scale: float) -> NDArray[np.complex64]:
        profile = self._profile
        unit_v = {"peak volts": 1.0, "rms volts": math.sqrt(2), "range": peak_volts(range_dbm)}[profile["data.unit"]]
        volts = np.empty(codes.shape, np.float32)
        if profile["data.zero"]:
            np.subtract(codes, profile["data.zero"], out=volts, dtype=np.float64, casting="same_kind")
        else:
            volts[:] = codes
        volts *= np.float32(profile["data.scale"] * reported_scale * unit_v)
        if profile["data.q_sign"] < 0:
            volts[:, 1] *= -1
        return volts.view(np.complex64)[:, 0]

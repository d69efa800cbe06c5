"""Digital down-conversion: from real samples of RF to the complex envelope about a centre frequency."""

import math

import numpy as np
from numpy.typing import NDArray

LEAST_RATE_PER_BANDWIDTH = 1.25
STOP_EDGE = 0.75  # in bandwidths from the centre; what lies between there and 0.5 folds outside the flat band
FILTER_SPAN = 20.5  # in units of 1 / bandwidth: what a Kaiser window needs for 80 dB over that transition

_KAISER_BETA = 7.9
_CHUNK_VALUES = 1 << 20


class Downconverter:
    """A real tone A cos(2 pi f t + p) in the band becomes A exp(j (2 pi (f - centre) t + p)).

    Time counts from the first input. Output m belongs to t = delay_s + m / rate_hz, and only outputs for which the
    filter lies wholly on the record are made, so there are no edge transients.
    """

    def __init__(self, input_rate_hz: float, centre_hz: float, bandwidth_hz: float, least_rate_hz: float) -> None:
        self._step = step = max(1, math.floor(input_rate_hz / least_rate_hz * (1 + 1e-9)))
        self.rate_hz = input_rate_hz / step
        self._phases = math.ceil(FILTER_SPAN * self.rate_hz / bandwidth_hz)
        index = np.arange(self._phases * step)
        self.delay_s = (len(index) - 1) / 2 / input_rate_hz
        low_pass = np.sinc((0.5 + STOP_EDGE) * bandwidth_hz * (index / input_rate_hz - self.delay_s))
        low_pass *= np.kaiser(len(index), _KAISER_BETA)
        # With the mixer folded into the taps, the input stays real and one matrix product does nearly all the work.
        taps = 2 * low_pass / low_pass.sum() * np.exp(-2j * np.pi * centre_hz / input_rate_hz * index)
        self._taps = np.ascontiguousarray(taps.reshape(self._phases, step).T, np.complex64).view(np.float32)
        self._turns_per_output = centre_hz / self.rate_hz % 1

    def inputs_for(self, outputs: int) -> int:
        return (outputs + self._phases - 1) * self._step

    def convert(self, codes: NDArray[np.uint16], outputs: int, zero: float, scale: float) -> NDArray[np.complex64]:
        """The input is (codes - zero) * scale, and has at least `inputs_for(outputs)` values."""
        rows = codes[: self.inputs_for(outputs)].reshape(-1, self._step)
        envelope = np.empty(outputs, np.complex64)
        chunk = max(self._phases, _CHUNK_VALUES // max(self._step, 2 * self._phases))
        for first in range(0, outputs, chunk):
            count = min(chunk, outputs - first)
            values = np.subtract(rows[first : first + count + self._phases - 1], zero, dtype=np.float32)
            partial = (values @ self._taps).view(np.complex64)
            total = sum(partial[phase : phase + count, phase] for phase in range(self._phases))
            turns = self._turns_per_output * np.arange(first, first + count)
            envelope[first : first + count] = total * (scale * np.exp(-2j * np.pi * turns))
        return envelope

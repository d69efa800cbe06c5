"""The trace of a swept spectrum analyzer: Gaussian resolution filter, peak or sample detector, and noise."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_backends._inputs import Exposure, Inputs
from sim_backends._signals import AmTone, BandNoise, Bursts, Tone
from sim_backends._world import peak_volts

Real = NDArray[np.float64]

_FLOOR_V2 = 1e-30


class Pass(NamedTuple):
    """The settings of one sweep."""

    start_hz: float
    stop_hz: float
    points: int
    bandwidth_hz: float
    duration_s: float
    peak: bool  # each point holds the highest value within half a step, and not the value at its own frequency


def trace_dbm(inputs: Inputs, ambient: Mapping[float, float], exposure: Exposure, run: Pass) -> Real:
    """Signals add by power. Raises SimulationError if the device has no field."""
    random = inputs.random
    axis_hz, step_hz = np.linspace(run.start_hz, run.stop_hz, run.points, retstep=True)
    reach_hz, dwell_s = (float(step_hz) / 2, run.duration_s / run.points) if run.peak else (0.0, 0.0)

    def response(line_hz: float) -> Real:
        off_hz = np.maximum(np.abs(axis_hz - line_hz) - reach_hz, 0)
        return np.exp2(-np.minimum((2 * off_hz / run.bandwidth_hz) ** 2, 200))

    steady_v2 = np.full(run.points, _FLOOR_V2)
    noise_v2 = np.full(run.points, inputs.noise_v2_hz * run.bandwidth_hz)
    for line_hz, level_dbm in ambient.items():
        steady_v2 += peak_volts(level_dbm) ** 2 * response(line_hz)
    for signal, volts in inputs.probe_signals(exposure, run.points):
        power_v2 = np.abs(volts).astype(float) ** 2
        if isinstance(signal, BandNoise):
            off_hz = np.maximum(np.abs(axis_hz - signal.frequency_hz) - reach_hz, 0)
            widths_hz = run.bandwidth_hz, signal.bandwidth_hz
            noise_v2 += power_v2 * np.clip(sum(widths_hz) / 2 - off_hz, 0, min(widths_hz)) / signal.bandwidth_hz
        elif isinstance(signal, Bursts):
            periods = random.random() + np.linspace(0, run.duration_s * signal.mains_hz, run.points, endpoint=False)
            heard = _burst_heard(signal, axis_hz, reach_hz + run.bandwidth_hz / 2, periods, dwell_s)
            steady_v2 += power_v2 * heard / signal.duty
        else:
            steady_v2 += power_v2 * sum(share * response(line_hz) for line_hz, share in _lines(signal))
    # The highest of n independent exponential variates, by inverting its distribution.
    looks = max(1.0, dwell_s * run.bandwidth_hz, 2 * reach_hz / run.bandwidth_hz)
    chance, turns = random.random((2, run.points))
    noise_v2 *= -np.log1p(-(chance ** (1 / looks)).clip(None, 1 - 1e-16))
    total_v2 = steady_v2 + noise_v2 + 2 * np.sqrt(steady_v2 * noise_v2) * np.cos(math.tau * turns)
    return 10 * np.log10(np.maximum(total_v2, _FLOOR_V2) / peak_volts(0) ** 2)


def _lines(signal: Tone | AmTone) -> Iterator[tuple[float, float]]:
    """Frequency and share of the power."""
    if isinstance(signal, Tone):
        yield signal.frequency_hz, 1.0
        return
    for side in (-1, 0, 1):
        share = (signal.depth**2 / 4 if side else 1) / (1 + signal.depth**2 / 2)
        yield signal.frequency_hz + side * signal.modulation_hz, share


def _burst_heard(signal: Bursts, axis_hz: Real, reach_hz: float, periods: Real, dwell_s: float) -> NDArray[np.bool_]:
    """Whether the burst passes within reach of each point while the analyzer dwells there."""
    place = (axis_hz - signal.frequency_hz) / signal.bandwidth_hz + 0.5
    enters, leaves = (signal.duty * (place + side * reach_hz / signal.bandwidth_hz).clip(0, 1) for side in (-1, 1))
    return (leaves > enters) & ((leaves - periods) % 1 <= leaves - enters + dwell_s * signal.mains_hz)

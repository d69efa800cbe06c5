"""A device under test made of parts that each send a signal of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon import Probes
from sim_backends._errors import SimulationError
from sim_backends._setup import Device
from sim_backends._signals import Signal


@dataclass(frozen=True)
class Emitter:
    device: Device  # its field at the signal's frequency_hz is the pattern that the signal modulates
    signal: Signal
    correlation: float = 0.0  # with the first emitter, -1 to 1


class Emitters:
    """Emitter i sends rho_i s_1 + sqrt(1 - rho_i^2) s_i, so two later ones correlate by rho_i rho_j.

    The power of all swings together by +-`power_drift_db`, as a sine of simulated time.
    """

    def __init__(self, sources: Sequence[Emitter], *, power_drift_db: float = 0.0, drift_period_s: float = 600.0):
        self.sources = tuple(sources)
        self._drift_db, self._period_s = power_drift_db, drift_period_s
        if not self.sources:
            raise SimulationError("There are no emitters. Give at least one.")
        if not (0 <= power_drift_db <= 100 and 0 < drift_period_s < math.inf):
            raise SimulationError(
                f"The drift is {power_drift_db} dB over {drift_period_s} s. Give 0 to 100 dB, and a period above zero."
            )
        for number, source in enumerate(self.sources, 1):
            if not abs(source.correlation) <= 1 or (number == 1 and source.correlation not in (0, 1)):
                raise SimulationError(
                    f"Emitter {number} has a correlation of {source.correlation}. Give -1 to 1, and none for the "
                    f"first, to which the others refer."
                )
            if isinstance(source.device, Emitters):
                raise SimulationError(f"Emitter {number} is itself made of emitters. List them all side by side.")
        shared = np.array([1.0, *(source.correlation for source in self.sources[1:])])
        self.mixing = np.diag(np.sqrt(1 - shared**2))  # (emitter, independent signal)
        self.mixing[:, 0] = shared

    def field(self, frequency_hz: float, probes: Probes) -> NDArray[np.complex128]:
        """What each probe would read if all emitters sent the same tone."""
        return np.sum([source.device.field(frequency_hz, probes) for source in self.sources], axis=0)

    def coherence(self, probes: Probes) -> NDArray[np.complex128]:
        """The mean of reading p times conjugated reading q, (P, P), in peak field units squared and without drift."""
        patterns = np.transpose([source.device.field(source.signal.frequency_hz, probes) for source in self.sources])
        factor = patterns @ self.mixing
        return factor @ factor.conj().T

    def gain(self, at_s: float) -> float:
        """The drift, as a factor on every field."""
        return 10 ** (self._drift_db * math.sin(math.tau * at_s / self._period_s) / 20)

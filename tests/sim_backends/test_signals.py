import numpy as np
import pytest

from recon import Probes
from sim_backends import AmTone, BandNoise, Bursts, Emitter, Emitters, SimulationError, Tone
from sim_backends._signals import Band
from tests.sim_backends.support import Slope

BAND = Band(1e9 - 40e3, 1e9 + 40e3, 1e9, 100e3, 2000)  # one mains period


def spectrum(signal, band=BAND, records=40):
    random = np.random.default_rng(0)
    power = np.mean([abs(np.fft.fft(signal.record(band, random), norm="forward")) ** 2 for _ in range(records)], axis=0)
    return np.fft.fftfreq(band.samples, 1 / band.rate_hz), power


@pytest.mark.parametrize(
    ("signal", "low_hz", "high_hz", "share"),
    [
        (Tone(1e9 + 5e3), 5e3, 5e3, 1),
        (Tone(1e9 + 45e3), 0, 0, 0),
        (AmTone(1e9, 2e3, 0.8), -2e3, 2e3, 1),
        (AmTone(1e9 + 39e3, 2e3, 1), 37e3, 39e3, 1.25 / 1.5),
        (BandNoise(1e9 - 10e3, 20e3), -20e3, 0, 1),
        (BandNoise(1e9 + 40e3, 20e3), 30e3, 40e3, 0.5),
        (Bursts(1e9 + 10e3, 20e3, duty=0.3), -3e3, 23e3, 1),
        (Bursts(1e9, 160e3), -45e3, 45e3, 0.5),
    ],
)
def test_a_signal_has_unit_power_less_what_the_band_shuts_out(signal, low_hz, high_hz, share):
    offsets_hz, power = spectrum(signal)
    assert power.sum() == pytest.approx(share, rel=0.03)
    assert power[(offsets_hz > low_hz - 1) & (offsets_hz < high_hz + 1)].sum() == pytest.approx(power.sum(), rel=0.02)


@pytest.mark.parametrize("signal", [Tone(1e9 + 30e3), BandNoise(1e9 + 30e3, 1e3)])
def test_what_passes_the_band_but_exceeds_the_rate_aliases(signal):
    offsets_hz, power = spectrum(signal, BAND._replace(rate_hz=40e3))
    assert offsets_hz @ power / power.sum() == pytest.approx(-10e3, abs=50)


def test_bursts_are_on_for_their_share_of_the_mains_period():
    record = Bursts(1e9, 20e3, duty=0.3).record(BAND, np.random.default_rng(0))
    assert np.count_nonzero(record) == pytest.approx(600, abs=1)


def test_the_true_coherence_follows_the_correlations():
    probes = Probes(np.zeros((1, 3)), np.array([[1.0, 0, 0]]), np.zeros(1, bool))
    emitters = Emitters([Emitter(Slope(), Tone(1e9), rho) for rho in (0, 0.5, -0.2)], power_drift_db=6)
    assert emitters.coherence(probes)[0, 0] == pytest.approx(3 + 2 * (0.5 - 0.2 - 0.1))
    assert emitters.field(1e9, probes) == pytest.approx([3])
    assert [emitters.gain(at_s) for at_s in (0, 150, 450)] == pytest.approx([1, 2, 0.5], rel=0.01)


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: Tone(-1), "frequency_hz of Tone is -1"),
        (lambda: AmTone(1e9, 1e3, 2), "from 0 to 1"),
        (lambda: Bursts(1e9, 1e6, duty=0), "never on"),
        (lambda: Emitters([]), "at least one"),
        (lambda: Emitters([Emitter(Slope(), Tone(1e9), 0.5)]), "none for the first"),
        (lambda: Emitters([Emitter(Slope(), Tone(1e9))], drift_period_s=0), "period above zero"),
    ],
)
def test_nonsense_is_refused(build, complaint):
    with pytest.raises(SimulationError, match=complaint):
        build()

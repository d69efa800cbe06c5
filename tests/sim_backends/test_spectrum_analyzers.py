"""The spectrum analyzer's driver against its three simulated dialects."""

from contextlib import closing, contextmanager

import numpy as np
import pytest

from drivers import BadCaptureError, InstrumentError, SpectrumAnalyzer, Sweep, VisaLink
from sim_backends import (
    AmTone,
    BandNoise,
    BenchSetup,
    Bursts,
    Emitter,
    Emitters,
    ReceiverSetup,
    SimulatedBench,
    SimulationError,
    StageSetup,
)
from tests.sim_backends.support import MOUNTS, Slope

TRUE_V = 1e-3 * abs(2 + 1j)  # where the stage powers up
every_dialect = pytest.mark.parametrize("instrument", ["keysight-sa", "rohde-schwarz-sa", "rigol-sa"])


@contextmanager
def analyzer(instrument, sweep, signal=None, wiring=None, **options):
    device = Emitters([Emitter(Slope(), signal)]) if signal else Slope()
    receiver = ReceiverSetup(instrument=instrument, **{"tones_hz": (1e9,), "noise_dbm_hz": -160} | (wiring or {}))
    with (
        SimulatedBench(BenchSetup(device, StageSetup(MOUNTS), receiver=receiver, clock_rate=1e4)) as bench,
        closing(SpectrumAnalyzer(VisaLink(bench.receiver_resource), **options)) as driver,
    ):
        driver.configure(sweep)
        yield bench, driver


@every_dialect
def test_a_whole_spectrum_misses_no_narrow_line(instrument):
    frequencies_hz = np.linspace(100e6, 1.5e9, 1401)
    lines = {0: -0.49e6, 233: 0.499e6, 234: 0.1e6, 700: 0.0, 1111: -0.21e6, 1400: 0.49e6}
    wiring = {"tones_hz": tuple(frequencies_hz[index] + off_hz for index, off_hz in lines.items())}
    with analyzer(instrument, Sweep(tuple(frequencies_hz), 1e4), wiring=wiring, whole_spectrum=True) as (_, driver):
        reading = driver.acquire()
        assert driver.describe().settings["spans"] > 1
    assert reading.probe_v[list(lines)] == pytest.approx([TRUE_V] * len(lines), rel=0.01)
    assert np.flatnonzero(reading.probe_v.real > 0.01 * TRUE_V).tolist() == list(lines)
    assert (reading.reference_v == 1).all()


@every_dialect
def test_the_background_holds_only_the_ambient_lines(instrument):
    with analyzer(instrument, Sweep((98e6, 1e9), 1e4), wiring={"ambient": {98e6: -50}}) as (bench, driver):
        assert driver.acquire().probe_v == pytest.approx([1e-3, TRUE_V], rel=0.01)
        bench.switch_device(False)
        assert driver.acquire().probe_v == pytest.approx([1e-3, 0], abs=1e-5)


@every_dialect
def test_max_hold_catches_bursts_and_forgets_them_at_the_next_point(instrument):
    sweep, caught = Sweep(tuple(np.linspace(2.44e9, 2.46e9, 21)), 1e6), []
    for hold_s in (0, 2):
        oven = Bursts(2.45e9, 30e6, duty=0.25)
        with analyzer(instrument, sweep, oven, whole_spectrum=True, hold_s=hold_s) as (bench, driver):
            caught.append(np.isclose(driver.acquire().probe_v, 2 * TRUE_V, rtol=0.02).mean())
            bench.switch_device(False)
            assert abs(driver.acquire().probe_v).max() < 0.02 * TRUE_V
    assert caught[0] < 0.6
    assert caught[1] == 1


def test_sidebands_and_noise_have_their_share_of_the_power():
    with analyzer("keysight-sa", Sweep((0.999e9, 1e9), 1e4), AmTone(1e9, 1e6, 1.0)) as (_, driver):
        assert driver.acquire().probe_v == pytest.approx(TRUE_V * np.sqrt([1 / 6, 2 / 3]), rel=0.01)
    with analyzer("keysight-sa", Sweep((1e9, 1.1e9), 1e4), BandNoise(1e9, 1e6)) as (_, driver):
        inside, outside = driver.acquire().probe_v.real / (0.1 * TRUE_V)
    assert 2 < inside < 4  # the peak of a thousand Rayleigh values
    assert outside < 0.02


@every_dialect
def test_a_level_above_the_range_is_an_overload(instrument):
    with analyzer(instrument, Sweep((1e9,), 1e4), range_dbm=-45) as (bench, driver):
        with pytest.raises(BadCaptureError, match=r"-43\.0 dBm") as caught:
            driver.acquire()
        assert caught.value.reason == "clipped"
        bench.switch_device(False)
        assert abs(driver.acquire().probe_v) < 1e-5


@pytest.mark.parametrize(("instrument", "top_hz"), [("rigol-sa", 3.2e9), ("rohde-schwarz-sa", 3e9)])
def test_the_top_frequency_is_reached_and_not_passed(instrument, top_hz):
    sweep = Sweep((top_hz - 1e8, top_hz), 1e6)
    with analyzer(instrument, sweep, wiring={"tones_hz": (top_hz,)}, whole_spectrum=True) as (_, driver):
        assert driver.acquire().probe_v[1] == pytest.approx(TRUE_V, rel=0.02)
        assert "outer bin" in driver.describe().warnings[0]
        with pytest.raises(InstrumentError, match="range"):
            driver.configure(Sweep((top_hz - 1e8, top_hz + 1e8), 1e6))
        with pytest.raises(InstrumentError, match="evenly"):
            driver.configure(Sweep((1e9, 1.1e9, 1.3e9), 1e6))


@pytest.mark.parametrize(
    ("wiring", "word"),
    [
        ({"instrument": "rigol-sa"}, "tones_hz"),
        ({"instrument": "rigol-sa", "drives_device": True}, "generator"),
        ({"instrument": "rigol-sa", "tones_hz": (1e9,), "ambient": {-1: 0}}, "ambient"),
        ({"ambient": {1e8: -50}}, "ambient"),
    ],
)
def test_impossible_benches_are_refused(wiring, word):
    with pytest.raises(SimulationError, match=word):
        SimulatedBench(BenchSetup(Slope(), StageSetup(MOUNTS), receiver=ReceiverSetup(**wiring)))

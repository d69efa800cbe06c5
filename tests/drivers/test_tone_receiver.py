import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import BadCaptureError, Capture, Description, InstrumentError, Sweep, ToneReceiver


class Paper:
    """A digitizer that works its records out: tones as {frequency: (probe, reference)}."""

    def __init__(self, tones, noise_v=0.0, wander_rad=0.0, bad=0):
        self.tones, self.noise_v, self.wander_rad, self.bad = tones, noise_v, wander_rad, bad
        self.random = np.random.default_rng(1)
        self.windows, self.closed = [], False

    def describe(self):
        return Description("paper", {"samples": self.windows[-1].samples}, ("It is only paper.",))

    def configure(self, window):
        self.windows.append(window)
        return window

    def capture(self):
        if self.bad:
            self.bad -= 1
            raise BadCaptureError("Too loud.", "clipped")
        window, normal = self.windows[-1], self.random.standard_normal
        count = window.samples
        volts = self.noise_v * (normal((2, count)) + 1j * normal((2, count))) / np.sqrt(2)
        for frequency_hz, pair in self.tones.items():
            if abs(offset_hz := frequency_hz - window.centre_hz) < window.bandwidth_hz / 2:
                phases_rad = 9 * normal() + np.cumsum(normal(count)) * self.wander_rad / np.sqrt(count)
                phases_rad += 2 * np.pi * offset_hz * np.arange(count) / window.sample_rate_hz
                volts += np.outer(pair, np.exp(1j * phases_rad))
        return Capture(*volts.astype(np.complex64), window.sample_rate_hz)

    def close(self):
        self.closed = True


def receiver_on(paper, *frequencies_hz, **sweep):
    receiver = ToneReceiver(paper, range_dbm=-10)
    receiver.configure(Sweep(frequencies_hz, 1e3, **sweep))
    return receiver


@given(st.floats(-40e3, 40e3), st.floats(0, 1))
def test_a_tone_may_be_off_frequency_and_wander(offset_hz, wander_rad):
    reading = receiver_on(Paper({1e9 + offset_hz: (0.02j, -0.1)}, wander_rad=wander_rad), 1e9).acquire()
    assert reading.probe_v / reading.reference_v == pytest.approx([-0.2j], rel=2e-3)
    assert abs(reading.reference_v) == pytest.approx([0.1], rel=5e-3)


def test_weak_tones_are_unbiased_and_have_the_noise_of_the_bandwidth():
    paper = Paper({1e9 + 300: (0.05j, 0.5)}, noise_v=1.0)
    receiver = receiver_on(paper, 1e9)
    readings = [receiver.acquire() for _ in range(1500)]
    probe_v = np.array([reading.probe_v[0] for reading in readings])
    assert probe_v.mean() == pytest.approx(0.05j, abs=0.004)
    assert np.mean([abs(reading.reference_v[0]) for reading in readings]) == pytest.approx(0.5, rel=0.01)
    assert probe_v.var() == pytest.approx(1e3 / paper.windows[0].sample_rate_hz, rel=0.35)


def test_near_frequencies_share_a_window_and_stay_apart():
    tones = {1e9: (1, 1), 1e9 + 8e3: (0.1j, 0.2), 1e9 + 500e3: (-1, 0.5), 2e9: (3, 1)}
    paper = Paper(tones)
    receiver = receiver_on(paper, *tones)
    reading = receiver.acquire()
    assert reading.probe_v == pytest.approx([1, 0.1j, -1, 3], rel=0.01)
    assert reading.reference_v == pytest.approx([1, 0.2, 0.5, 1], rel=0.01)
    assert [window.centre_hz for window in paper.windows] == [2e9, 1e9 + 250e3, 2e9]
    assert receiver.describe().warnings == ("It is only paper.",)


def test_a_generator_needs_a_window_for_each_frequency():
    paper = Paper({})
    receiver_on(paper, 1e9, 1e9 + 10, source_dbm=-20).close()
    assert [(w.centre_hz, w.source_dbm, w.range_dbm) for w in paper.windows] == [(1e9 + 10, -20, -10), (1e9, -20, -10)]
    assert paper.closed


def test_bad_captures_are_retaken_a_few_times():
    receiver = receiver_on(Paper({1e9: (1, 1)}, bad=9), 1e9)
    with pytest.raises(BadCaptureError, match=r"5 captures in a row.*Too loud") as bad:
        receiver.acquire()
    assert bad.value.reason == "clipped"
    assert receiver.acquire().probe_v == pytest.approx([1], rel=1e-3)


@pytest.mark.parametrize(
    ("frequencies_hz", "complaint"),
    [((), "ascending"), ((2e9, 1e9), "ascending"), ((1e9, 1e9 + 600), "at most 100 Hz"), ((1e9,), "shows nothing")],
)
def test_what_cannot_be_read_is_explained(frequencies_hz, complaint):
    with pytest.raises(InstrumentError, match=complaint):
        receiver_on(Paper({}), *frequencies_hz).acquire()

from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import BadCaptureError, InfiniiVision, InstrumentError, VisaLink, Window
from drivers._downconverter import Downconverter
from tests.drivers.loopback import CLIENT_LEAVES, resource, serving
from tests.drivers.test_pna import FINE, say

POINTS, RATE_HZ = 1000, 1e9
WINDOW = Window(200e6, 40e6, 20, range_dbm=10)
NO_ERROR = say(":SYST:ERR?", FINE)
DIGITIZE = say(":DIG CHAN1,CHAN2;*OPC?", "1")


def command(message):
    return [say(message), NO_ERROR]


def preamble(channel, points=POINTS, step_s=1e-9, origin_s=-5e-7):
    volts_per_code = 5e-5 * channel
    return say(
        f":WAV:SOUR CHAN{channel};:WAV:PRE?", f"+1,+0,{points},+1,{step_s},{origin_s},+0,{volts_per_code},0.1,32768"
    )


def data(channel, phase_rad=0.0, spike=None, points=POINTS):
    volts = 0.5 * np.cos(2 * np.pi * 205e6 * np.arange(points) / RATE_HZ + phase_rad)
    codes = np.rint((volts - 0.1) / (5e-5 * channel) + 32768).astype("<u2")
    if spike is not None:
        codes[300] = spike
    return f":WAV:SOUR CHAN{channel};:WAV:DATA?\n".encode(), b"#8%08d" % (2 * points) + codes.tobytes() + b"\n"


def setup(impedance="FIFT"):
    steps = command("*RST;*CLS")
    for at in (":CHAN2", ":CHAN1"):
        refusal = [] if impedance == "FIFT" else [say(":SYST:ERR?", '-224,"Illegal parameter value"')]
        steps += command(f"{at}:DISP 1;{at}:PROB 1;{at}:COUP DC;{at}:OFFS 0")
        steps += [say(f"{at}:IMP FIFT"), *refusal, NO_ERROR, say(f"{at}:IMP?", impedance)]
    return [
        *steps,
        *command(":TIM:MODE MAIN;:ACQ:TYPE NORM;:TRIG:SWE AUTO;:WAV:FORM WORD;:WAV:BYT LSBF;:WAV:UNS ON"),
        *command(":CHAN2:RANG 2.5;:CHAN1:RANG 2.5"),
        say(":CHAN2:RANG?", "+2.5E+00"),
        say(":CHAN1:RANG?", "+2.5E+00"),
        *command(":TIM:RANG 9.5115e-07"),
        DIGITIZE,
        *command(":WAV:POIN:MODE RAW;:WAV:POIN MAX"),
        preamble(2),
    ]


def taken(*preambles):
    inputs = [say(":CHAN2:IMP?", "FIFT"), say(":CHAN1:IMP?", "FIFT")]
    return [DIGITIZE, *(preambles or (preamble(2), preamble(1))), NO_ERROR, *inputs]


GOOD = [*taken(), data(2, 1.0), data(1)]


@contextmanager
def scope(*steps, model="DSO-X 3104T", **channels):
    with (
        serving(say("*IDN?", f"KEYSIGHT TECHNOLOGIES,{model},MY1,07.30"), *steps) as port,
        closing(InfiniiVision(VisaLink(resource(port)), **channels)) as driver,
    ):
        yield driver


def test_a_capture_from_the_first_byte_to_the_last():
    with scope(*setup(), *GOOD) as driver:
        assert driver.configure(WINDOW).sample_rate_hz == pytest.approx(50e6)
        capture = driver.capture()
        assert driver.describe().warnings == ()
    assert capture.probe_v / capture.reference_v == pytest.approx(np.full(20, np.exp(1j)), abs=1e-3)
    assert abs(capture.probe_v) == pytest.approx(np.full(20, 0.5), rel=1e-3)
    assert np.diff(np.unwrap(np.angle(capture.probe_v))) == pytest.approx(np.full(19, 2 * np.pi / 10), abs=1e-3)


def test_a_model_without_50_ohm_inputs_asks_for_terminators():
    with scope(*setup("ONEM"), model="DSOX1102G") as driver:
        driver.configure(WINDOW)
        assert "feed-through terminator" in driver.describe().warnings[0]


@pytest.mark.parametrize(
    ("steps", "reason"),
    [
        *(([*taken(), data(2, spike=code)], "clipped") for code in (1, 0x0100, 0xFF00, 0xFFFF)),
        ([*taken(), data(2, 2.0), data(1, spike=0)], "truncated"),
        ([*taken(), data(2, points=600), CLIENT_LEAVES, NO_ERROR], "truncated"),
        (taken(preamble(2, points=500), preamble(1, points=500)), "truncated"),
        (taken(preamble(2), preamble(1, origin_s=-4e-7)), "mismatched"),
        (taken(preamble(2), preamble(1, step_s=2e-9)), "mismatched"),
    ],
)
def test_a_bad_capture_leaves_it_ready(steps, reason):
    with scope(*setup(), *steps, *GOOD) as driver:
        driver.configure(WINDOW)
        with pytest.raises(BadCaptureError) as bad:
            driver.capture()
        assert bad.value.reason == reason
        assert abs(driver.capture().probe_v[0]) == pytest.approx(0.5, rel=1e-3)


def test_a_stale_record_is_refused_and_a_changed_timebase_needs_a_new_setup():
    with scope(*setup(), *GOOD, *GOOD[:-1], *taken(preamble(2, step_s=2e-9), preamble(1, step_s=2e-9))) as driver:
        driver.configure(WINDOW)
        driver.capture()
        with pytest.raises(BadCaptureError, match="same record twice"):
            driver.capture()
        with pytest.raises(InstrumentError, match="Configure it again"):
            driver.capture()
        with pytest.raises(InstrumentError, match="Configure it first"):
            driver.capture()


@pytest.mark.parametrize(
    ("change", "complaint"),
    [({"source_dbm": 0}, "no tracking generator"), ({"centre_hz": 15e6}, r"2e\+07 Hz would fit")],
)
def test_an_impossible_window_is_refused_without_a_word_to_the_scope(change, complaint):
    with scope() as driver, pytest.raises(InstrumentError, match=complaint):
        driver.configure(replace(WINDOW, **change))


@pytest.mark.parametrize(("model", "complaint"), [("DSO9254A", "no InfiniiVision"), ("MSO-X 2012A", "from 1 to 2")])
def test_the_wrong_model_or_channel_is_refused(model, complaint):
    with (
        serving(say("*IDN?", f"AGILENT TECHNOLOGIES,{model},1,1")) as port,
        pytest.raises(InstrumentError, match=complaint),
    ):
        InfiniiVision(VisaLink(resource(port)), probe_channel=3)


def converted(converter, frequency_hz, outputs):
    phases_rad = 2 * np.pi * frequency_hz * np.arange(converter.inputs_for(outputs)) / RATE_HZ
    return converter.convert(np.rint(32768 + 30000 * np.cos(phases_rad)).astype(np.uint16), outputs, 32768, 1 / 30000)


windows = st.tuples(st.floats(30e6, 470e6), st.floats(2e6, 40e6), st.floats(1.25, 5))


@given(windows, st.floats(-0.5, 0.5))
def test_a_tone_in_the_band_keeps_its_amplitude_and_phase_to_the_edges(window, share):
    centre_hz, bandwidth_hz, oversampling = window
    converter = Downconverter(RATE_HZ, centre_hz, bandwidth_hz, oversampling * bandwidth_hz)
    times_s = converter.delay_s + np.arange(30) / converter.rate_hz
    expected = np.exp(2j * np.pi * share * bandwidth_hz * times_s)
    assert converted(converter, centre_hz + share * bandwidth_hz, 30) == pytest.approx(expected, abs=5e-4)


@given(windows, st.floats(0, RATE_HZ / 2))
def test_a_tone_outside_the_band_is_70_db_down(window, frequency_hz):
    centre_hz, bandwidth_hz, oversampling = window
    if abs(frequency_hz - centre_hz) < 0.75 * bandwidth_hz:
        frequency_hz = centre_hz + 0.75 * bandwidth_hz
    converter = Downconverter(RATE_HZ, centre_hz, bandwidth_hz, oversampling * bandwidth_hz)
    assert abs(converted(converter, frequency_hz, 30)).max() < 3.2e-4


def test_a_long_record_has_no_seams():
    converter = Downconverter(RATE_HZ, 123e6, 40e6, 50e6)
    expected = np.exp(2j * np.pi * 1e6 * (converter.delay_s + np.arange(50_000) / converter.rate_hz))
    assert abs(converted(converter, 124e6, 50_000) - expected).max() < 5e-4

import json
import math
import struct
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise

import pytest

from drivers import BadCaptureError, CrossDomainAnalyzer, InstrumentError, LinkError, VisaLink, Window
from drivers._visa_channel import Channel
from tests.drivers.loopback import CLIENT_LEAVES, SERVER_LEAVES, resource, serving
from tests.drivers.profiles import profile


def say(message, reply=None):
    return f"{message}\n".encode(), b"" if reply is None else f"{reply}\r\n".encode()


def checked(message, reply=None):
    return [say(message, reply), say("*ESR?", "0")]


def iq(channel, *counts, end=b"\r\n"):
    return f"PLACEHOLDER_IQ{channel}?\n".encode(), struct.pack(f">{len(counts)}i", *counts) + end


HELLO = say("*IDN?", "ADVANTEST,U3872,1,A00")
RF_OFF = [say("PLACEHOLDER_TG OFF"), say("*CLS"), *checked("PLACEHOLDER_TG?", "0")]
WINDOW = Window(2.45e9, 8e6, 2, range_dbm=10)
BEGINNING = [say("*CLS"), *checked("PLACEHOLDER_TG OFF"), *checked("PLACEHOLDER_TG?", "0")]
MODE = [step for message in ("DL0", "SI", "PLACEHOLDER_SYNC ON", "OPR8") for step in checked(message)]
UNCHANGED = [say("CF?", " 2.450000000000E+09"), say("RL?", " 1.0E 01")]
ENDED = [say("*CLS;TS"), say("*STB?", "0"), say("*STB?", "128")]
TAKEN = [*ENDED, say("PLACEHOLDER_OVERLOAD?", "0"), *UNCHANGED, say("*ESR?", "0")]
RESYNCHRONISED = [CLIENT_LEAVES, say("*ESR?", "0"), *UNCHANGED]
QUARTER = 2**28  # of the range, whose peak is 1 V
GOOD = [*TAKEN, iq(2, QUARTER, 0, 0, -QUARTER), iq(1, 0x0A0D0A0D, 0, 2 * QUARTER, QUARTER)]


def settings(centre=" 2.45E+09"):
    return [
        *checked("CF 2450000000HZ"),
        *checked("PLACEHOLDER_BANDWIDTH 8000000HZ"),
        *checked("PLACEHOLDER_BANDWIDTH?", " 1.0E+07"),
        *checked("PLACEHOLDER_RATE 12500000HZ"),
        *checked("PLACEHOLDER_RATE?", " 1.25E+07"),
        *checked("PLACEHOLDER_SAMPLES 2"),
        *checked("RL 10DB"),
        *checked("CF?", centre),
        *checked("PLACEHOLDER_BANDWIDTH?", " 1.0E+07"),
        *checked("PLACEHOLDER_SAMPLES?", "2"),
        *checked("RL?", " 1.0E+01"),
    ]


SETUP = [*BEGINNING, *MODE, *settings()]
DRIVEN = [*SETUP, *checked("PLACEHOLDER_TG_LEVEL -20DB"), *checked("PLACEHOLDER_TG ON"), say("PLACEHOLDER_TG?", "1")]


def guarded(steps, hello):
    """The identity is asked before each query, until that query has once been answered well."""
    understood = {b"*ESR?\n", b"PLACEHOLDER_IQ1?\n", b"K1?\n"}  # channel 1 shares its entries with channel 2
    for step, following in pairwise([*steps, None]):
        if isinstance(step, tuple) and b"?" in step[0] and step[0] not in understood:
            yield hello
            if following not in (CLIENT_LEAVES, SERVER_LEAVES):
                understood.add(step[0])
        yield step


@contextmanager
def analyzer(*steps, changes=None, ending=RF_OFF, hello=HELLO, timeout_s=10.0):
    chosen = profile(changes={"data.pause_s": 0.1, **(changes or {})})
    with (
        serving(hello, *guarded([*steps, *ending], hello)) as port,
        closing(CrossDomainAnalyzer(VisaLink(resource(port), timeout_s=timeout_s), chosen)) as driver,
    ):
        yield driver


@pytest.mark.parametrize("socket_hidden", [False, True])
def test_a_capture_from_the_first_byte_to_the_last(socket_hidden, monkeypatch):
    if socket_hidden:  # as by a vendor's VISA library
        monkeypatch.setattr(Channel, "_find_socket", lambda self: None)
    with analyzer(*SETUP, *GOOD) as driver:
        assert driver.configure(WINDOW) == Window(2.45e9, 1e7, 2, 1.25e7, 10)
        capture, description = driver.capture(), driver.describe()
    assert capture.probe_v == pytest.approx([0.25, -0.25j])
    assert capture.reference_v == pytest.approx([0x0A0D0A0D / 2**30, 0.5 + 0.25j])
    assert (capture.probe_v.dtype, capture.sample_rate_hz) == ("complex64", 1.25e7)
    assert json.loads(json.dumps(description.settings))["bandwidth_hz"] == 1e7
    assert "31 of the 46 entries" in description.warnings[0]
    assert "only for other models: R3131, R3132" in description.warnings[1]


def test_retuning_does_not_repeat_the_setup():
    with analyzer(*SETUP, *BEGINNING, *settings()) as driver:
        assert driver.configure(WINDOW) == driver.configure(WINDOW)


@pytest.mark.parametrize(
    ("steps", "reason"),
    [
        ([*ENDED, say("PLACEHOLDER_OVERLOAD?", "2"), *UNCHANGED, say("*ESR?", "0")], "clipped"),
        ([*TAKEN, iq(2, 2**31 - 1, 0, 0, 0)], "clipped"),
        ([*TAKEN, iq(2, 1, 2, 3), *RESYNCHRONISED], "truncated"),
        ([*TAKEN, iq(2, 1, 2, 3, 4), iq(1, 5, 6, end=b""), *RESYNCHRONISED], "truncated"),
        ([*TAKEN, iq(2, 1, 2, 3, 4, 5, 6), *RESYNCHRONISED], "mismatched"),
        ([*TAKEN, iq(2, 1, 2, 3, 4), iq(1, 1, 2, 3, 4)], "mismatched"),
    ],
)
def test_a_bad_capture_leaves_it_ready_and_the_generator_on(steps, reason):
    with analyzer(*DRIVEN, *steps, *GOOD) as driver:
        driver.configure(replace(WINDOW, source_dbm=-20))
        with pytest.raises(BadCaptureError) as bad:
            driver.capture()
        assert bad.value.reason == reason
        assert driver.capture().probe_v[0] == pytest.approx(0.25)


def test_the_last_record_sent_again_is_stale():
    with analyzer(*SETUP, *GOOD, *GOOD[:-1]) as driver:
        driver.configure(WINDOW)
        driver.capture()
        with pytest.raises(BadCaptureError, match="same record twice"):
            driver.capture()


def test_one_block_for_both_channels_with_a_reported_scale_and_bare_carriage_returns():
    changes = {"data.query": "IQ? {samples}", "data.channels": "consecutive", "data.header": "block", "data.end": ""}
    changes |= {
        "data.sample_type": "float32",
        "data.scale": 1,
        "data.scale_query": "K{channel}?",
        "link.reply_end": "\r",
    }

    def bare(steps):
        return [(message, reply.replace(b"\r\n", b"\r")) for message, reply in steps]

    def block(*values):
        return b"IQ? 2\n", b"#232" + struct.pack(">8f", *values)

    taken = bare([*TAKEN[:4], say("K2?", "K 10"), say("K1?", "+.5V"), *TAKEN[4:]])
    steps = [*bare(SETUP), *taken, block(*[math.nan] * 8), *taken, block(1, 2, 3, 4, 5, 6, 7, 8)]
    with analyzer(*steps, changes=changes, hello=bare([HELLO])[0], ending=bare(RF_OFF)) as driver:
        driver.configure(WINDOW)
        with pytest.raises(BadCaptureError, match="no numbers"):
            driver.capture()
        capture = driver.capture()
    assert capture.reference_v == pytest.approx([0.5 + 1j, 1.5 + 2j])
    assert capture.probe_v == pytest.approx([50 + 60j, 70 + 80j])


@pytest.mark.parametrize(
    ("steps", "kind", "complaint"),
    [
        ([*ENDED, say("PLACEHOLDER_OVERLOAD?", "0"), say("CF?", " 1.0E+09")], InstrumentError, "been preset"),
        (
            [say("*CLS;TS"), *[say("*STB?", "0")] * 3, say("*ESR?", "32")],
            InstrumentError,
            "command error.*capture.start",
        ),
        ([*TAKEN, (iq(2)[0], b"0\r\n"), CLIENT_LEAVES, say("*ESR?", "32")], InstrumentError, "data.query.*unconfirmed"),
        ([say("*CLS;TS"), say("*STB?", "ready")], InstrumentError, "'ready' in place of a number"),
        ([*TAKEN, iq(2, 1, end=b""), SERVER_LEAVES], LinkError, "closed the connection"),
    ],
)
def test_any_other_failure_turns_the_generator_off(steps, kind, complaint):
    with analyzer(*DRIVEN, *steps, *RF_OFF, *RF_OFF) as driver:
        driver.configure(replace(WINDOW, source_dbm=-20))
        with pytest.raises(kind, match=complaint):
            driver.capture()
        with pytest.raises(InstrumentError, match="Configure it first"):
            driver.capture()


def test_a_generator_that_stays_on_is_reported():
    stuck = [*RF_OFF[:2], *checked("PLACEHOLDER_TG?", "ON")]
    with analyzer(*DRIVEN, ending=stuck * 2) as driver:
        driver.configure(replace(WINDOW, source_dbm=-20))
        with pytest.raises(LinkError, match="RF may still be on"):
            driver.close()


@pytest.mark.parametrize(
    ("window", "steps", "complaint"),
    [
        (replace(WINDOW, bandwidth_hz=50e6), [], "at most 40 MHz"),
        (replace(WINDOW, samples=0), [], "whole number of samples"),
        (replace(WINDOW, centre_hz=math.nan), [], "positive centre"),
        (replace(WINDOW, source_dbm=0), [*BEGINNING, *MODE, *settings(" 2.45E+03")], "centre to 2450 when asked"),
        (WINDOW, [*BEGINNING, say("DL0"), say("*ESR?", "160")], "setup.delimiter = 'DL0'"),
    ],
)
def test_a_window_that_cannot_be_had_is_refused_before_rf_is_on(window, steps, complaint):
    with analyzer(*steps, *RF_OFF) as driver, pytest.raises(InstrumentError, match=complaint):
        driver.configure(window)


def test_another_instrument_is_sent_nothing():
    with (
        analyzer(hello=say("*IDN?", "ACME,PSU"), ending=[]) as driver,
        pytest.raises(InstrumentError, match=r"ACME,PSU.*identity\.pattern"),
    ):
        driver.configure(WINDOW)


def test_silence_names_the_entry():
    with serving(say("*IDN?")) as port, pytest.raises(LinkError, match=r"identity\.query"):
        CrossDomainAnalyzer(VisaLink(resource(port), timeout_s=0.1), profile())

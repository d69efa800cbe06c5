"""The production digitizers against the simulated ones. The two analyzers differ only in their profile files."""

import cmath
import math
import socket
import tracemalloc
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest

from drivers import (
    BadCaptureError,
    CrossDomainAnalyzer,
    InfiniiVision,
    InstrumentError,
    Sweep,
    ToneReceiver,
    VisaLink,
    Window,
)
from recon import Probes
from sim_backends import (
    AmTone,
    BandNoise,
    BenchSetup,
    Emitter,
    Emitters,
    Mount,
    PointDipole,
    ProbeSetup,
    Radiators,
    ReceiverSetup,
    SimulatedBench,
    SimulationError,
    StageSetup,
    Tone,
)
from tests.drivers.profiles import profile
from tests.sim_backends.support import Slope

# The probe stands at the scan's origin, where Slope gives 0.1 V; the reference gets (0.1 + 0.1j) V.
STAGE = StageSetup({"x": Mount("X", 0, 1000), "y": Mount("Y", 0, 1000)})
PROBE = ProbeSetup(volts_per_field=lambda frequency_hz: 0.1)
BOTH = Probes(np.array([[0, 0, 0.01], [0, 0.1, 0.01]]), np.array([[1.0, 0, 0]] * 2), np.zeros(2, bool))
WINDOW = Window(1e9, 40e6, 200)
OFFSET_TONE = Emitters([Emitter(Slope(), Tone(1.005e9))])

analyzers = pytest.mark.parametrize("instrument", ["u3872", "scpi-example"])
digitizers = pytest.mark.parametrize("instrument", ["u3872", "scpi-example", "infiniivision"])


@contextmanager
def rig(instrument, device=OFFSET_TONE, changes=None, clock_rate=1000, **wiring):
    receiver = ReceiverSetup(**{"instrument": instrument, "reference": BOTH.take([1]), **wiring})
    channels = {"probe_channel": receiver.probe_port, "reference_channel": receiver.reference_port}
    with SimulatedBench(BenchSetup(device, STAGE, PROBE, receiver, clock_rate)) as bench:
        link = VisaLink(bench.receiver_resource)
        if instrument == "infiniivision":
            driver = InfiniiVision(link, **channels)
        else:
            driver = CrossDomainAnalyzer(link, profile(instrument, changes), **channels)
        with closing(driver):
            yield bench, driver


def capture_with_one_retake(driver):
    with suppress(BadCaptureError):
        return driver.capture()
    return driver.capture()


def coherence(driver, captures=1):
    records = np.hstack([[c.probe_v, c.reference_v] for c in (driver.capture() for _ in range(captures))])
    return records @ records.conj().T / records.shape[1]


@digitizers
@pytest.mark.parametrize("ports", [{}, {"probe_port": 1, "reference_port": 2}])
def test_a_tone_has_its_level_phase_and_sense_of_rotation(instrument, ports):
    imbalance = cmath.rect(0.9, 0.3)
    with rig(instrument, imbalance=imbalance, **ports) as (_, driver):
        window = driver.configure(WINDOW)
        first, second = driver.capture(), driver.capture()
    assert (window.samples, window.range_dbm, len(first.probe_v)) == (200, 0, 200)
    assert abs(first.probe_v) == pytest.approx(np.full(200, 0.1), rel=0.02)
    assert np.mean(first.probe_v / first.reference_v) == pytest.approx(imbalance / (1 + 1j), rel=2e-3)
    turn_rad = np.angle(np.vdot(first.probe_v[:-1], first.probe_v[1:]))
    assert turn_rad * first.sample_rate_hz / math.tau == pytest.approx(5e6, rel=1e-3)
    assert abs(first.probe_v[0] - second.probe_v[0]) > 1e-3


@digitizers
def test_partly_correlated_emitters_give_their_true_coherence(instrument):
    def dipole(y_m):
        return Radiators([PointDipole((0, y_m, -0.05), (1, 0, 0), 4e-5)])

    device = Emitters([Emitter(dipole(0), BandNoise(1e9, 30e6)), Emitter(dipole(0.1), AmTone(1.002e9, 1e6, 0.5), 0.6)])
    with rig(instrument, device) as (_, driver):
        driver.configure(replace(WINDOW, samples=1000))
        measured = coherence(driver, 10)
    truth = 0.01 * device.coherence(BOTH)
    assert np.linalg.norm(measured - truth) < 0.04 * np.linalg.norm(truth)


@digitizers
def test_outside_the_band_there_is_only_noise_of_the_stated_density(instrument):
    with rig(instrument, Emitters([Emitter(Slope(), Tone(1.1e9))]), noise_dbm_hz=-120) as (_, driver):
        driver.configure(Window(1e9, 20e6, 2000))
        measured = coherence(driver)
    noise_v2 = 0.1 * 1e-12 * 20e6 * (1.2 if instrument == "infiniivision" else 1)  # its filter has skirts
    assert abs(measured) / noise_v2 == pytest.approx(np.eye(2), abs=0.1)


@digitizers
def test_a_signal_beyond_the_range_is_clipped_and_one_at_it_is_not(instrument):
    with rig(instrument) as (_, driver):
        driver.configure(replace(WINDOW, range_dbm=-11))
        with pytest.raises(BadCaptureError, match="Raise the range") as bad:
            driver.capture()
        assert bad.value.reason == "clipped"
        driver.configure(replace(WINDOW, range_dbm=-6.9))
        assert coherence(driver)[1, 1] == pytest.approx(0.02, rel=0.01)


@digitizers
def test_no_spoilt_capture_gets_through(instrument):
    reasons, ratios = [], []
    with rig(instrument, changes={"data.pause_s": 0.03}, spoilt_captures=0.5) as (_, driver):
        driver.configure(WINDOW)
        for _ in range(40):
            try:
                capture = driver.capture()
                ratios.append(capture.probe_v / capture.reference_v)
            except BadCaptureError as error:
                reasons.append(error.reason)
    assert set(reasons) == {"truncated", "clipped", "mismatched"}
    assert len(ratios) > 10
    assert abs(np.array(ratios) - 1 / (1 + 1j)).max() < 0.02


@digitizers
def test_joined_channels_show_the_imbalance_alone(instrument):
    with rig(instrument, imbalance=0.8j) as (bench, driver):
        driver.configure(WINDOW)
        bench.join_channels(True)
        joined = coherence(driver)
        bench.join_channels(False)
        bench.place_reference((0.1, 0, 0.01), (-3, 0, 0))
        apart = coherence(driver)
    assert joined[0, 1] / joined[1, 1] == pytest.approx(0.8j, rel=2e-3)
    assert apart[0, 1] / apart[1, 1] == pytest.approx(-0.4j, rel=2e-3)


@digitizers
def test_each_serves_an_ordinary_scan(instrument):
    tones_hz = (1e9, 1.02e9, 2e9) if instrument == "infiniivision" else ()
    with rig(instrument, Slope(), tones_hz=tones_hz, phase_wander_rad2_s=1e4) as (_, driver):
        receiver = ToneReceiver(driver, range_dbm=6)
        receiver.configure(Sweep((1e9, 1.02e9, 2e9), 100e3))
        reading = receiver.acquire()
    assert reading.probe_v / reading.reference_v == pytest.approx(np.full(3, 1 / (1 + 1j)), rel=5e-3)
    assert abs(reading.probe_v) == pytest.approx(np.full(3, 0.1), rel=5e-3)


@analyzers
@pytest.mark.parametrize(("reference", "reference_v"), [(BOTH.take([1]), 0.01 + 0.01j), (None, 10**-2.5)])
def test_the_generator_drives_the_device_until_the_end(instrument, reference, reference_v):
    with rig(instrument, Slope(), drives_device=True, reference=reference) as (bench, driver):
        driver.configure(WINDOW)
        assert abs(coherence(driver)).max() < 1e-7
        receiver = ToneReceiver(driver)
        receiver.configure(Sweep((1e9, 2e9), 1e3, source_dbm=-20))
        reading = receiver.acquire()
        assert bench.rf_on
    assert not bench.rf_on
    assert reading.probe_v / reading.reference_v == pytest.approx([0.01 / reference_v] * 2, rel=2e-3)


@analyzers
def test_ctrl_c_in_a_capture_turns_the_generator_off(instrument, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with rig(instrument, Slope(), drives_device=True) as (bench, driver):
        driver.configure(replace(WINDOW, samples=10_000, source_dbm=-20))
        monkeypatch.setattr("drivers._visa_channel.Channel.receive_into", interrupt)
        with pytest.raises(KeyboardInterrupt):
            driver.capture()
        assert not bench.rf_on


@digitizers
def test_a_capture_takes_its_time_and_a_device_without_a_field_is_reported(instrument):
    device = Emitters([Emitter(Radiators([PointDipole((0, 0.2, 0), (1, 0, 0), 1e-7)]), Tone(1e5))])
    with rig(instrument, device, clock_rate=1) as (bench, driver):
        driver.configure(Window(1e5, 8e3, 300))
        before_s = bench.now_s()
        driver.capture()
        assert bench.now_s() - before_s >= 0.03
        bench.place_reference((0, 0.2, 0), (1, 0, 0))
        with pytest.raises(InstrumentError, match=r"device error|simulated device"):
            capture_with_one_retake(driver)


@analyzers
def test_a_million_samples_need_little_memory(instrument):
    with rig(instrument) as (_, driver):
        driver.configure(replace(WINDOW, samples=10**6))
        driver.capture()
        tracemalloc.start()
        capture = driver.capture()
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert abs(abs(capture.probe_v) - 0.1).max() < 0.002
    assert peak_bytes < 100e6  # the simulator's included; the capture itself is 16 MB


def test_the_scope_says_what_would_fit():
    with rig("infiniivision") as (_, driver):
        with pytest.raises(InstrumentError, match=r"centre of up to 4.975e\+09 Hz would fit"):
            driver.configure(replace(WINDOW, centre_hz=6e9))
        with pytest.raises(InstrumentError, match=r"\d+ samples would fit") as refusal:
            driver.configure(replace(WINDOW, samples=10**6))
        samples = int(str(refusal.value).partition(" samples would")[0].split()[-1])
        assert driver.configure(replace(WINDOW, samples=samples)).samples == samples > 10_000


def failures(trials):
    return {trial.key: trial.problem for trial in trials if trial.problem}


@analyzers
def test_a_right_profile_passes_its_trial_and_rf_is_never_on(instrument):
    with rig(instrument, changes={"generator.on": "NOT TO BE SENT"}) as (bench, driver):
        trials = driver.try_profile()
        assert not bench.rf_on
    assert failures(trials) == {}
    assert {trial.key: trial.confirmed for trial in trials}["centre.set"] == (instrument == "u3872")
    assert {"data.query", "generator.level", "capture.done_mask"} < {trial.key for trial in trials}


@pytest.mark.parametrize(
    ("instrument", "changes"),
    [
        ("u3872", {"identity.pattern": "U3841", "centre.set": "FC {hz}", "rate.query": "SR?", "overload.query": "OV?"}),
        ("u3872", {"setup.single": "SINGLE", "data.query": "IQ{channel}?"}),
        ("u3872", {"data.sample_type": "int16"}),
        ("u3872", {"data.header": "block"}),
        ("u3872", {"data.end": ""}),
        ("u3872", {"data.query": "PLACEHOLDER_IQ1?;OPR{channel}"}),
        ("scpi-example", {"bandwidth.set": ":BAND {hz}", "range.query": ":RLEV?", "generator.level": ":POW {dbm}"}),
        ("scpi-example", {"data.byte_order": "big"}),
        ("scpi-example", {"data.header": "none"}),
    ],
)
def test_a_trial_names_the_wrong_entries_and_no_others(instrument, changes):
    with rig(instrument, changes=changes) as (_, driver):
        assert failures(driver.try_profile()).keys() == changes.keys()


def test_a_trial_finds_the_wrong_byte_order_of_weak_integers_and_a_wrong_unit():
    with rig("u3872", changes={"data.byte_order": "little", "centre.set": "CF {mhz}KZ"}) as (_, driver):
        problems = failures(driver.try_profile())
    assert problems.keys() == {"data.byte_order", "centre.query"}
    assert "gives 1100000 after centre.set asked for 1100000000" in problems["centre.query"]


def test_an_unknown_query_is_not_taken_to_be_answered_by_the_one_in_force():
    with (
        rig("u3872", changes={"rate.query": "SR?"}) as (_, driver),
        pytest.raises(InstrumentError, match=r"rate\.query"),
    ):
        driver.configure(WINDOW)


def test_a_trial_without_an_error_query_passes_no_command():
    with rig("u3872", changes={"errors.query": "ERR?"}) as (_, driver):
        problems = failures(driver.try_profile())
    assert "in place of a number" in problems["errors.query"]
    assert "cannot be judged" in problems["centre.set"]


@analyzers
def test_channels_that_are_not_synchronised_share_no_phase(instrument):
    changes = {"setup.synchronous": "SI"} if instrument == "u3872" else {"setup.coupling": "*CLS"}
    with rig(instrument, changes=changes) as (_, driver):
        driver.configure(WINDOW)
        assert abs(coherence(driver, 30)[0, 1]) < 0.5 * 0.1 * abs(0.1 + 0.1j)


def test_the_u3872_has_advantest_manners():
    with rig("u3872") as (bench, _):
        port = int(bench.receiver_resource.split("::")[2])
        with socket.create_connection(("127.0.0.1", port), timeout=10) as peer, peer.makefile("rb") as replies:
            peer.sendall(b"CF2.45GZ;RL?;CF?\n*OPC?\n*ESR?\nRL 99DB\n*ESR?\nRL-10DB;RL?\r\n")
            assert [replies.readline() for _ in range(5)] == [
                b" 2.450000000000E+09\r\n",
                b" 2.450000000000E+09\r\n",  # it has no *OPC?, and the last query is still in force
                b"32\r\n",
                b"16\r\n",
                b"-1.000000000000E+01\r\n",
            ]


@pytest.mark.parametrize(
    ("device", "wiring", "complaint"),
    [
        (OFFSET_TONE, {}, "A VNA cannot follow"),
        (OFFSET_TONE, {"instrument": "u3872", "drives_device": True}, "their own signals"),
        (Slope(), {"instrument": "infiniivision"}, "Give tones_hz"),
        (Slope(), {"instrument": "u3872", "probe_port": 3}, "from 1 to 2"),
        (Slope(), {"instrument": "u3872", "spoilt_captures": 2}, "probability"),
        (Slope(), {"instrument": "vna"}, "Choose from pna, .*u3872"),
    ],
)
def test_an_impossible_receiver_names_its_remedy(device, wiring, complaint):
    with pytest.raises(SimulationError, match=complaint):
        SimulatedBench(BenchSetup(device, STAGE, receiver=ReceiverSetup(**wiring)))

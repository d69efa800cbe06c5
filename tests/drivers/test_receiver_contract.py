"""What every Receiver promises, against its simulator, on good days and under every fault."""

import json
from contextlib import closing, suppress
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest

from drivers import (
    BadCaptureError,
    CrossDomainAnalyzer,
    DriverError,
    InfiniiVision,
    InstrumentError,
    KeysightPna,
    NumberedTraceVna,
    RohdeSchwarzVna,
    SpectrumAnalyzer,
    Sweep,
    ToneReceiver,
    VisaLink,
    discover,
)
from sim_backends import BenchSetup, Faults, Mount, ProbeSetup, ReceiverSetup, SimulatedBench, StageSetup
from sim_backends._clock import Clock
from tests.drivers.profiles import profile
from tests.sim_backends.support import Slope


def cross_domain(name):
    return lambda link: ToneReceiver(CrossDomainAnalyzer(link, profile(name, {"data.pause_s": 0.1})))


RECEIVERS = {  # by simulated instrument: the driver, and its name
    "pna": (KeysightPna, "keysight-pna"),
    "znb": (RohdeSchwarzVna, "rohde-schwarz-vna"),
    "ena": (NumberedTraceVna, "keysight-ena"),
    "copper-mountain": (NumberedTraceVna, "copper-mountain"),
    "keysight-sa": (SpectrumAnalyzer, "spectrum-analyzer"),
    "rohde-schwarz-sa": (SpectrumAnalyzer, "spectrum-analyzer"),
    "rigol-sa": (SpectrumAnalyzer, "spectrum-analyzer"),
    "u3872": (cross_domain("u3872"), "cross-domain"),
    "scpi-example": (cross_domain("scpi-example"), None),
    "infiniivision": (lambda link: ToneReceiver(InfiniiVision(link)), "keysight-infiniivision"),
}
NETWORK_ANALYZERS = list(RECEIVERS)[:4]
every_receiver = pytest.mark.parametrize("instrument", RECEIVERS)

TONES_HZ = (1.1e9, 1.101e9)
SWEEP = Sweep(TONES_HZ, 1e5)
IMPATIENT_S = 0.1
STAGE = StageSetup({"x": Mount("X", 0, 1000), "y": Mount("Y", 0, 1000)})


def bench_of(instrument, faults=None, **wiring):
    """The probe gets 0.1j V at the first tone, and more at the second; the reference gets 31.6 mV."""
    probe = ProbeSetup(volts_per_field=lambda frequency_hz: 0.1j if frequency_hz < TONES_HZ[1] else 0.12)
    receiver = ReceiverSetup(instrument=instrument, tones_hz=TONES_HZ, **wiring)
    return SimulatedBench(BenchSetup(Slope(), STAGE, probe, receiver, 1e4, faults=faults or Faults(late_s=0.15)))


def connect(instrument, bench):
    return RECEIVERS[instrument][0](VisaLink(bench.receiver_resource))


def check(instrument, reading, gain=1):
    true_v = gain * np.array([0.1j, 0.12])[: len(reading.probe_v)]
    if instrument.endswith("-sa"):
        assert reading.probe_v == pytest.approx(abs(true_v), rel=0.02)
        assert (reading.reference_v == 1).all()
    else:
        assert reading.probe_v / reading.reference_v == pytest.approx(true_v / 0.03162, rel=0.02)
        assert abs(reading.reference_v) == pytest.approx(0.03162, rel=0.02)


@every_receiver
def test_readings_are_true_and_fresh(instrument):
    with bench_of(instrument) as bench, closing(connect(instrument, bench)) as receiver:
        with pytest.raises(InstrumentError, match="Configure it first"):
            receiver.acquire()
        receiver.configure(Sweep(TONES_HZ[:1], 1e5))
        check(instrument, receiver.acquire())
        receiver.configure(SWEEP)
        check(instrument, receiver.acquire())
        bench.move_device((0.05, 0, 0))
        check(instrument, receiver.acquire(), gain=0.5)
        bench.switch_device(False)
        assert abs(receiver.acquire().probe_v).max() < 1e-3
        assert json.loads(json.dumps(receiver.describe().settings))["frequencies_hz"] == list(TONES_HZ)
        assert not bench.rf_on
        with closing(VisaLink(bench.receiver_resource)) as link:
            assert discover.recognise_receiver(link) == (RECEIVERS[instrument][1], receiver.describe().identity)
        for impossible in (Sweep((), 1e5), Sweep(TONES_HZ[::-1], 1e5), Sweep(TONES_HZ, 0), Sweep((1e12,), 1e5)):
            with pytest.raises(InstrumentError):
                receiver.configure(impossible)
        receiver.close()


@pytest.mark.parametrize("instrument", NETWORK_ANALYZERS)
@pytest.mark.parametrize("frequencies_hz", [TONES_HZ[:1], tuple(np.linspace(0.5e9, 1e9, 101))], ids=["one", "many"])
def test_a_driven_device_gives_s21_and_rf_goes_off(instrument, frequencies_hz):
    with bench_of(instrument, drives_device=True, probe_port=3, reference_port=4) as bench:
        driver = partial(RECEIVERS[instrument][0], probe_port=3, reference_port=4)
        with closing(driver(VisaLink(bench.receiver_resource))) as receiver:
            receiver.configure(Sweep(frequencies_hz, 1e3, source_dbm=-20))
            reading = receiver.acquire()
            assert bench.rf_on
            assert not receiver.describe().warnings
        assert not bench.rf_on
    assert reading.probe_v == pytest.approx([0.01j] * len(frequencies_hz), rel=1e-3)
    assert reading.reference_v == pytest.approx([0.03162] * len(frequencies_hz), rel=1e-3)


@every_receiver
def test_an_overload_is_never_data_and_leaves_it_usable(instrument):
    with bench_of(instrument) as bench, closing(connect(instrument, bench)) as receiver:
        receiver.configure(Sweep(TONES_HZ[:1], 1e5))
        for _ in range(5 if isinstance(receiver, ToneReceiver) else 1):  # which takes a capture again by itself
            bench.inject("overload")
        with pytest.raises(BadCaptureError) as caught:
            receiver.acquire()
        assert caught.value.reason == "clipped"
        check(instrument, receiver.acquire())


@every_receiver
def test_drift_and_sleep_reach_the_data(instrument):
    faults = Faults(drift_db_per_hour=-1e-4, drift_deg_per_hour=1e-3, sleep_s=1e9)
    with bench_of(instrument, faults) as bench, closing(connect(instrument, bench)) as receiver:
        receiver.configure(SWEEP)
        with patch.object(Clock, "now_s", lambda clock, real=Clock.now_s: real(clock) + 60_000 * 3600):
            check(instrument, receiver.acquire(), gain=0.501 * np.exp(1j * np.radians(60)))
            bench.inject("sleep")
            assert abs(receiver.acquire().probe_v).max() < 1e-3
            receiver.close()


@every_receiver
@pytest.mark.parametrize("kind", ["silence", "late_reply", "cut_block", "garbage", "closed_connection", "restart"])
def test_a_fault_gives_an_error_or_the_truth_and_a_new_driver_works(instrument, kind):
    with bench_of(instrument) as bench:
        rounds = 4 if kind == "garbage" else 1  # which strikes at a random place
        for left in range(rounds, -1, -1):
            link = VisaLink(bench.receiver_resource)
            receiver = RECEIVERS[instrument][0](link)
            receiver.configure(SWEEP)
            check(instrument, receiver.acquire())
            if left:
                link.timeout_s = IMPATIENT_S
                bench.inject(kind)
            for _ in range(2 if left else 0):
                with suppress(DriverError):
                    check(instrument, receiver.acquire())
            with suppress(DriverError):
                receiver.close()
        assert bench.faults_injected == {kind: rounds}

"""The drivers of scikit-rf, unchanged, against the simulated analyzers."""

from contextlib import closing

import numpy as np
import pytest

from sim_backends import BenchSetup, Mount, ProbeSetup, ReceiverSetup, SimulatedBench, StageSetup
from tests.sim_backends.support import Slope

skrf = pytest.importorskip("skrf")


def cable(frequency_hz):
    return 0.05 * np.exp(-2j * np.pi * frequency_hz * 0.7e-9)


@pytest.mark.parametrize(
    ("instrument", "maker", "model"), [("pna", "keysight", "PNA"), ("znb", "rohde_schwarz", "ZNA")]
)
def test_scikit_rf_reads_s21(instrument, maker, model):
    driver = getattr(pytest.importorskip(f"skrf.vi.vna.{maker}"), model)
    stage = StageSetup({"x": Mount("X", 0, 1000), "y": Mount("Y", 0, 1000)})
    receiver = ReceiverSetup(instrument=instrument, drives_device=True)
    with SimulatedBench(BenchSetup(Slope(), stage, ProbeSetup(volts_per_field=cable), receiver, 1e3)) as bench:
        vna = driver(bench.receiver_resource)
        with closing(vna._resource):
            vna.timeout = 10_000
            vna.ch1.frequency = skrf.Frequency(1, 2, 11, unit="GHz")
            vna.ch1.if_bandwidth = 1000
            vna.ch1.create_measurement("through", "S21")
            network = vna.ch1.get_measurement("through")
            assert vna.nports == 4
            vna.check_errors()
    assert network.f == pytest.approx(np.linspace(1e9, 2e9, 11))
    assert network.s.ravel() == pytest.approx(cable(network.f) / np.sqrt(0.1), rel=1e-3)  # volts for 0 dBm

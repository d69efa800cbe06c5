"""The bench as a server, seen through plain sockets."""

import socket
import struct
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace

import pytest

from recon import Probes
from sim_backends import BenchSetup, Mount, ReceiverSetup, SimulatedBench, SimulationError, StageSetup
from tests.sim_backends.support import MOUNTS, Slope

SETUP = BenchSetup(Slope(), StageSetup(MOUNTS), clock_rate=10_000)


def receiver_port(bench):
    return int(bench.receiver_resource.split("::")[2])


def stage_port(bench):
    return int(bench.stage_url.rpartition(":")[2])


@contextmanager
def client(port):
    """Yields a function that sends and reads lines. The client then dies as a killed one does, with a reset."""
    with socket.create_connection(("127.0.0.1", port), timeout=10) as peer, peer.makefile("rb") as reader:
        peer.setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        )

        def talk(data, lines=1):
            peer.sendall(data)
            return [reader.readline().strip() for _ in range(lines)]

        yield talk


def test_it_serves_on_loopback_and_leaves_nothing_behind():
    threads = set(threading.enumerate())
    with SimulatedBench(SETUP) as bench, client(receiver_port(bench)) as talk:
        assert bench.receiver_resource == f"TCPIP::127.0.0.1::{receiver_port(bench)}::SOCKET"
        assert bench.stage_url == f"socket://127.0.0.1:{stage_port(bench)}"
        assert talk(b"OUTP OFF;OUTP?\n") == [b"0"]
    assert set(threading.enumerate()) <= threads
    assert not bench.rf_on
    with SimulatedBench(SETUP, receiver_port=receiver_port(bench), stage_port=stage_port(bench)) as again:
        assert (again.stage_url, again.rf_on) == (bench.stage_url, True)


@pytest.mark.parametrize(
    "last_words",
    [
        b"SENS:FREQ 1",
        b"SENS:SEGM:LIST SSTOP,1,#3100\n",
        b"TRIG:SOUR EXT;:SENS:SWE:MODE SING;*OPC?\n",
        b"CALC:X?\n" * 99,
    ],
    ids=["half a line", "half a block", "an endless wait", "unread replies"],
)
def test_a_killed_client_does_not_upset_the_analyzer(last_words):
    with SimulatedBench(SETUP) as bench:
        with client(receiver_port(bench)) as talk:
            talk(b"SENS:FREQ 2e9;*OPC?\n" + last_words)
        with client(receiver_port(bench)) as talk:
            assert talk(b"SENS:FREQ?;:SYST:ERR?\n") == [b'+2.00000000000E+009;+0,"No error"']


@pytest.mark.parametrize("release", [b"INIT\n", b"ABOR\n"])
def test_a_waiting_client_holds_up_no_other(release):
    with SimulatedBench(SETUP) as bench, client(receiver_port(bench)) as one, client(receiver_port(bench)) as other:
        one(b"INIT:CONT OFF;CONT?\nSENS:SWE:MODE SING;*OPC?\n")
        other(release, 0)
        assert one(b"") == [b"+1"]


def test_a_move_outlives_its_killed_client():
    with SimulatedBench(SETUP) as bench:
        with client(stage_port(bench)) as talk:
            assert talk(b"G0 X-90\nG4 P0\nG0 Y-") == [b"ok"]
        with client(stage_port(bench)) as talk:
            assert talk(b"G4 P0\n") == [b"ok"]
            assert talk(b"?")[0].startswith(b"<Idle|MPos:-90.000,0.000,0.000|")
        assert bench.trail == [((0.1, 0.1, 0.05, 0), (0.01, 0.1, 0.05, 0), False)]


def test_a_power_cycle_is_announced_and_loses_the_count():
    with SimulatedBench(SETUP) as bench, client(stage_port(bench)) as talk:
        talk(b"G0 X-90\nG4 P0\n", 2)
        bench.power_cycle_stage()
        assert talk(b"", 2) == [b"", b"Grbl 1.1h ['$' for help]"]
        assert talk(b"?")[0].startswith(b"<Idle|MPos:0.000,0.000,0.000|")
        assert bench.probe_pose().x_m == pytest.approx(0.01)


def test_what_no_axis_drives_is_fixed_or_set_by_hand():
    bench = SimulatedBench(replace(SETUP, stage=StageSetup({"x": Mount("Y", 10, -1000), "y": MOUNTS["x"]})))
    bench.turn_probe(1.5)
    bench.sleep(20)
    assert bench.now_s() >= 20
    assert bench.probe_pose() == (0.01, 0.1, 0.01, 1.5)
    bench.lift_probe(0.03)
    assert bench.probe_pose() == (0.01, 0.1, 0.03, 1.5)


def test_a_busy_port_is_named():
    with SimulatedBench(SETUP) as first:
        port = stage_port(first)
        with pytest.raises(SimulationError, match=f"stage cannot listen on 127.0.0.1:{port}.*choose another"):
            SimulatedBench(SETUP, stage_port=port).__enter__()


def test_misuse_is_explained():
    bench = SimulatedBench(replace(SETUP, stage=StageSetup(MOUNTS | {"angle": Mount("A", 0, 57.3)}, "grblhal")))
    with pytest.raises(SimulationError, match="no address until"):
        _ = bench.stage_url
    with bench, pytest.raises(SimulationError, match="An axis turns this probe"):
        bench.turn_probe(1)
    with pytest.raises(SimulationError, match="An axis lifts this probe"):
        bench.lift_probe(0.02)
    with pytest.raises(SimulationError, match="only once"):
        bench.__enter__()
    with pytest.raises(SimulationError, match="ports run from 0 to 65535"):
        SimulatedBench(SETUP, receiver_port=70000).__enter__()


def test_a_fault_in_the_simulator_hangs_up_and_is_raised(monkeypatch):
    monkeypatch.setattr("sim_backends._scpi.take_message", lambda buffer: 1 / 0)
    bench = SimulatedBench(SETUP).__enter__()
    with client(receiver_port(bench)) as talk:
        assert talk(b"*IDN?\n") == [b""]
    with pytest.raises(SimulationError, match="ZeroDivisionError"):
        bench.__exit__(None, None, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clock_rate": 0}, "clock_rate is 0"),
        ({"stage": StageSetup({"x": MOUNTS["x"]})}, "Give 'x' and 'y'"),
        ({"stage": StageSetup(MOUNTS | {"z": MOUNTS["x"]})}, "X is in two mounts"),
        ({"stage": StageSetup(MOUNTS | {"z": Mount("Z", 0, 0)})}, "other than zero"),
        ({"stage": StageSetup(MOUNTS | {"angle": Mount("A", 0, 57.3)})}, "needs the firmware grblhal"),
        ({"stage": StageSetup(MOUNTS, "smoothie")}, "Choose from grbl, grblhal"),
        ({"stage": StageSetup(MOUNTS, settings={20: 1})}, "Soft limits need homing"),
        ({"stage": StageSetup(MOUNTS, settings={103: 80})}, "no such setting"),
        ({"stage": StageSetup(MOUNTS, settings={120: 0})}, "above zero"),
        ({"stage": StageSetup(MOUNTS, ringing_m=-1)}, "ringing_m is -1"),
        ({"receiver": ReceiverSetup(probe_port=1)}, "two different ports"),
        ({"receiver": ReceiverSetup(noise_dbm_hz=float("nan"))}, "noise_dbm_hz is nan"),
        ({"receiver": ReceiverSetup(drives_device=True, reference=Probes([(0, 0, 0)], [], []))}, "cannot both"),
    ],
)
def test_an_impossible_setup_names_its_remedy(change, message):
    with pytest.raises(SimulationError, match=message):
        SimulatedBench(replace(SETUP, **change))

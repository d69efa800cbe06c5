"""The simulated Marlin against the recordings of the real one, and the axes beyond X and Y."""

import math
from contextlib import closing

import pytest

from drivers import Axis, Marlin, PositionLostError, SerialLink, Shot
from sim_backends import BenchSetup, Mount, SimulatedBench, StageSetup
from tests.drivers.transcripts import FOLDER
from tests.sim_backends.support import Console, Slope

MOUNTS = {name: Mount(name.upper(), 0, 1000) for name in "xyz"}
XYZ = [Axis(letter, 0.1) for letter in "XYZ"]
PULSES = {name: Mount(name.upper(), 0, 1e6) for name in "xy"}


def bench_of(*stage):
    return SimulatedBench(BenchSetup(Slope(), StageSetup(*stage), clock_rate=1e4))


def test_marlin_answers_as_recorded():
    console, exchanges = Console("marlin", mounts=MOUNTS), []
    for line in (FOLDER / "marlin-2.1.2-basics.txt").read_text().splitlines():
        text = line[2:].replace(r"\r", "\r").replace(r"\n", "\n")
        if line.startswith(">"):
            exchanges.append((text, []))
        elif line.startswith("<") and exchanges and not text.startswith((" T:", "echo:busy")):
            exchanges[-1][1].append(text.removesuffix("\n"))
    assert len(exchanges) > 60
    for sent, expected in exchanges:
        replies = console.send(sent)
        while expected and "ok" not in replies:
            replies += console.wait(1)
        if sent.strip() not in ("M115", "M503", "M105"):  # of which it has only a part
            assert [reply for reply in replies if "busy" not in reply] == expected, sent


def test_marlins_motors_go_off_unless_told():
    console = Console("marlin", mounts=MOUNTS)
    assert console.wait(121) == []
    assert not console.controller.motors_on
    console.send("M84 S0\n")
    assert console.controller.motors_on


def test_z_that_homes_upwards_goes_first():
    with (
        bench_of(MOUNTS, "marlin", {23: 4}) as bench,
        closing(Marlin(SerialLink(bench.stage_url), XYZ, home_z=True)) as stage,
    ):
        assert stage.home() == {"X": 0, "Y": 0, "Z": 0.2}
        assert bench.trail[0].end[:3] == pytest.approx((0.08, 0.08, 0.2))
        assert stage.travel()["Z"] == (0, 0.2)
        stage.move_to({"Z": 0.03})
        assert bench.probe_pose().z_m == pytest.approx(0.03)


def test_homing_does_not_mend_a_z_that_it_leaves_alone():
    with bench_of(MOUNTS, "marlin") as bench:
        with closing(Marlin(SerialLink(bench.stage_url), XYZ)) as stage:
            stage.home()
            stage.move_to({"Z": 0.002})
            assert stage.home()["Z"] == bench.probe_pose().z_m == pytest.approx(0.002)
            bench.inject("controller_reset")
            with pytest.raises(PositionLostError):
                stage.move_to({"X": 0.05})
        with (
            closing(Marlin(SerialLink(bench.stage_url), XYZ)) as stage,
            pytest.raises(PositionLostError, match="height"),
        ):
            stage.home()


def test_a_shot_needs_its_go_and_refuses_while_busy():
    console = Console("shot", mounts=PULSES)
    assert console.run("A:W+P1000-P500\r\nQ:\r\n") == ["OK", "         0,         0,K,K,R"]
    assert console.send("G:\r\nA:1+P5\r\n!:\r\n") == ["OK", "NG", "B"]
    console.wait(1)
    assert console.send("Q:\r\nA:1P+5\r\nG:\r\n") == ["      1000,-      500,X,K,R", "NG", "NG"]
    console.run("M:2-P90000\r\nG:\r\n")
    assert console.send("Q:\r\n") == ["      1000,-    81000,K,M,R"]


def test_a_shot_turns_the_probe_with_its_fourth_axis():
    per_rad = 400 * math.degrees(1)
    axes = [Axis("X", 0.1, 1e6), Axis("Y", 0.1, 1e6), Axis("A", 1, per_rad)]
    with (
        bench_of(PULSES | {"angle": Mount("A", 0, per_rad)}, "shot") as bench,
        closing(Shot(SerialLink(bench.stage_url), axes)) as stage,
    ):
        stage.home()
        stage.move_to({"X": 0.01, "A": math.pi / 2})
        assert bench.probe_pose() == pytest.approx((0.01, 0, 0.01, math.pi / 2))

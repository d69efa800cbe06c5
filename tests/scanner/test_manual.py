"""Manual control keeps to the limits of a scan, and shares its bench with the scans that it starts."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import scanner
from scanner._bench.manual import connect
from tests.scanner.support import dipole_field, error_after_one_factor, true_field, write_settings

CLAMP = {"keep_out": [{"name": "clamp", "x": ["10 mm", "30 mm"], "y": ["-10 mm", "10 mm"], "top": "20 mm"}]}
STEP_M = 1e-5


def test_nothing_moves_before_homing_or_past_the_limits(tmp_path, outside_bench):
    _, served = outside_bench()
    with connect(tmp_path / "bench.toml") as bench:
        assert {(one.part, one.status) for one in bench.describe()} == {("receiver", "ok"), ("stage", "ok")}
        assert bench.position() is None
        with pytest.raises(scanner.InputError, match="Home it first"):
            bench.jog([0.001, 0, 0])
        assert not served.trail
        bench.home()
        for bad in ([0, 0, 0.001], [0.2, 0, 0.03], [0, 0, np.nan], [0, 0]):
            with pytest.raises(scanner.InputError):
                bench.move_to(bad)
        bench.move_to([0, 0, 0.005])
        assert bench.jog([0, 0, -0.02]) == pytest.approx([0, 0, 0.002], abs=STEP_M)
        with pytest.raises(scanner.InputError, match="at the limit"):
            bench.jog([0, 0, -0.001])
        assert bench.position() == pytest.approx([0, 0, 0.002], abs=STEP_M)


def test_jogs_stop_at_keep_outs_and_moves_go_over_them(tmp_path, monkeypatch):
    write_settings(tmp_path, bench=CLAMP)
    with connect(tmp_path / "bench.toml") as bench:
        bench.home()
        bench.move_to([0, 0, 0.01])
        for step_m in (0.0095, 0.05):  # into its clearance, and right through it
            with pytest.raises(scanner.InputError, match="clamp"):
                bench.jog([step_m, 0, 0])
        gantry, way_m = bench._gantry("probe"), []
        move_to = gantry.move_to
        monkeypatch.setattr(gantry, "move_to", lambda to_m: way_m.append(to_m) or move_to(to_m))
        bench.move_to([0.05, 0, 0.01])
        assert np.array(way_m) == pytest.approx(np.array([[0, 0, 40], [50, 0, 40], [50, 0, 10]]) / 1e3, abs=STEP_M)
        bench.avoid([("heat sink", (0.04, 0.06), (-0.01, 0.01), 0.015)])
        with pytest.raises(scanner.InputError, match="heat sink"):
            bench.jog([0, 0.001, 0])
        assert bench.jog([0, 0, 0.01])[2] == pytest.approx(0.02, abs=STEP_M)


def test_stop_brakes_a_move_and_the_next_one_works(tmp_path):
    write_settings(tmp_path, bench={"simulation.clock_rate": 200, "stage.speed": "0.2 mm/s"})
    with connect(tmp_path / "bench.toml") as bench:
        start_m, moved = bench.home(), threading.Event()

        def keep_stopping():
            while not moved.wait(0.1):
                bench.stop()

        (stopper := threading.Thread(target=keep_stopping)).start()
        try:
            with pytest.raises(scanner.RunError, match="request"):
                bench.move_to([-0.099, -0.099, start_m[2]])
        finally:
            moved.set()
            stopper.join()
        stopped_m = bench.position()
        assert stopped_m[0] > -0.09
        assert bench.jog([-0.001, 0, 0])[0] == pytest.approx(stopped_m[0] - 0.001, abs=STEP_M)


def test_the_bench_is_locked_and_its_source_ends_off(tmp_path, outside_bench):
    job, served = outside_bench(bench={"receiver.mode": "s21"})
    with connect(tmp_path / "bench.toml") as bench, ThreadPoolExecutor(1) as other:
        with pytest.raises(scanner.RunError, match="locked"):
            other.submit(scanner.run, job, tmp_path / "other.h5").result()
        assert bench.run(job, tmp_path / "scan.h5").complete
        bench.spectrum(1e9, 2e9)
        assert served.rf_on
    assert not served.rf_on


def test_the_spectrum_is_the_field_at_the_probe(tmp_path):
    turning = {"stage.turn": {"axis": "A", "origin": "-180 deg"}, "simulation.firmware": "grblhal"}
    write_settings(tmp_path, bench={**turning, "probe.orientation": None})
    with connect(tmp_path / "bench.toml") as bench:
        bench.home()
        bench.move_to([0, 0, 0.005])
        assert bench.turn("y")[2] == pytest.approx(0.04, abs=STEP_M)
        at_m, found = bench.move_to([0.01, 0.02, 0.015]), bench.spectrum(1e9, 3e9)
    field = [dipole_field(at_m[None], (0.004, -0.003, 0), (0.6, 0.8, 0), hz)[0, 1] for hz in found.frequencies_hz]
    assert found.levels_dbm == pytest.approx(10 * np.log10((np.abs(field) / 100) ** 2 / 100 / 1e-3), abs=0.1)


def test_prompts_turn_and_lift_the_simulated_probe(tmp_path):
    job = write_settings(
        tmp_path,
        {"measure.components": ["Ey", "Ex"], "measure.settle": "0 ms", "grid.heights": ["15 mm", "22.5 mm"]},
        {"stage.z": None, "limits.z": None, "limits.safe_z": None},
    )
    asked = []
    with connect(tmp_path / "bench.toml") as bench:
        scan = bench.run(job, tmp_path / "scan.h5", prompt=asked.append)
        assert bench.position()[:2] == pytest.approx(scan.points_m[-1, :2], abs=STEP_M)
    assert any("along x" in request for request in asked)
    assert error_after_one_factor(scan.field, true_field(scan)) < 0.01


@pytest.mark.parametrize("restarts", [False, True])
def test_a_stage_without_homing_never_scans_from_a_false_zero(tmp_path, outside_bench, monkeypatch, restarts):
    origins = {f"stage.{axis}.origin": "-50 mm" for axis in "xyz"}
    job, served = outside_bench({"measure.settle": "0 ms"}, {"stage.home": False, **origins})
    with connect(tmp_path / "bench.toml") as bench:
        bench.jog([-0.01, -0.01, -0.01])
        if restarts:  # as a controller does whose port is opened anew
            close = bench._close_stages
            monkeypatch.setattr(bench, "_close_stages", lambda: (close(), served.power_cycle_stage()))
            with pytest.raises(scanner.RunError, match="position is unknown"):
                bench.run(job, tmp_path / "scan.h5")
            assert bench.position() is None
        else:
            scan = bench.run(job, tmp_path / "scan.h5")
            assert error_after_one_factor(scan.field, true_field(scan)) < 0.01


def test_a_prompt_places_the_simulated_reference(tmp_path):
    place = {"at": ["-42.5 mm", "30 mm", "12 mm"], "component": "Ex"}
    changes = {"reference": place, "measure.settle": "0 ms"}
    job = write_settings(tmp_path, changes, {"reference.min_distance": "10 mm", "simulation.phase_wander": 0})
    with connect(tmp_path / "bench.toml") as bench:
        assert "reference probe" in bench.homing_cautions()[0]
        scan = bench.run(job, tmp_path / "scan.h5")
    reference = dipole_field(np.array([[-0.0425, 0.03, 0.012]]), (0.004, -0.003, 0), (0.6, 0.8, 0), 2e9)[0, 0]
    assert scan.raw.probe_v / scan.raw.reference_v == pytest.approx(true_field(scan) / reference, rel=0.01)

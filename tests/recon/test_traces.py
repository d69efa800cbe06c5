"""The method traces against NEC-2: the paper's six wires, and a board with bends, a junction and a via."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from recon import Options, ReconstructionError
from recon._traces import Board, Branch, Terminal, Trace, reconstruct_traces
from scanner._boards import read_board
from tests.recon.support import CASES, read_case, rows_of

SOURCES = {"1": (10, 1, 90), "2": (10, 1, 90), "3": (50, 5, 0), "4": (50, 5, 180), "5": (50, 3, 0), "6": (50, 3, 0)}
both_ways = pytest.mark.parametrize("has_phase", [True, False])


@cache
def case(name, has_phase=True):
    samples, truth, answers = read_case(f"traces-{name}")
    if not has_phase:
        samples = replace(samples, values=np.abs(samples.values) + 0j, has_phase=False)
    currents = {trace["name"]: trace["mean_current_a"] for trace in answers["traces"]}
    return samples, read_board(CASES / f"traces-{name}" / "board.toml"), truth, currents


def by_name(found):
    json.dumps(found.details, allow_nan=False)
    return {trace["name"]: trace for trace in found.details["traces"]}


def worst_current_db(found, currents):
    return max(abs(20 * np.log10(by_name(found)[name]["mean_current_a"] / amps)) for name, amps in currents.items())


def worst_field_db(found, truth):
    return np.abs(20 * np.log10(np.abs(found.model.field(truth.probes) / truth.values))).max()


def changed(board, change):
    return replace(board, traces=tuple(change(trace) for trace in board.traces))


def with_terminal(trace, index, **changes):
    terminals = list(trace.terminals)
    terminals[index] = replace(terminals[index], **changes)
    return replace(trace, terminals=tuple(terminals))


def with_source(trace, phased=True, tolerance=0.0):
    ohms, volts, degrees = SOURCES[trace.name]
    phase_rad = np.radians(degrees) if phased else None
    return with_terminal(trace, 0, ohms=ohms, volts=volts, phase_rad=phase_rad, tolerance=tolerance)


def wire(name, start, end, height_m=0.0015):
    return Trace(name, (Branch((start, end), height_m, 1e-4),), (Terminal("start", start), Terminal("end", end)))


@both_ways
@pytest.mark.parametrize("name", ["10MHz", "100MHz", "1GHz"])
def test_six_wires_meet_their_targets(name, has_phase):
    samples, board, truth, currents = case(name, has_phase)
    found = reconstruct_traces(samples, board, Options())
    assert worst_current_db(found, currents) < 1
    assert worst_field_db(found, truth) < (2 if has_phase else 3)
    assert [set(list(by_name(found))[i : i + 2]) for i in (0, 2, 4)] == [{"3", "4"}, {"5", "6"}, {"1", "2"}]
    assert all(trace["determined"] for trace in found.details["traces"])
    assert sorted(source.y_m for source in found.sources[:2]) == pytest.approx([0.047, 0.053])
    assert ("global phase" in found.details["open"]) == ("global phase" in found.choice) == (not has_phase)
    assert ("conjugate" in found.details["open"]) == (not has_phase and name != "1GHz")


@both_ways
def test_bends_junction_and_via_match_nec_near_and_far(has_phase):
    samples, board, truth, currents = case("junction", has_phase)
    found = reconstruct_traces(samples, board, Options(variant="kirchhoff"))
    assert worst_current_db(found, currents) < 0.3
    field, true = (values.reshape(-1, 3) for values in (found.model.field(truth.probes), truth.values))
    assert np.linalg.norm(field, axis=1) == pytest.approx(np.linalg.norm(true, axis=1), rel=0.1)
    if has_phase:
        assert (np.linalg.norm(field - true, axis=1) < 0.15 * np.linalg.norm(true, axis=1)).all()
    start, *loads = by_name(found)["tree"]["terminations"]
    assert start["role"] == "source"
    assert [complex(*load["ohms"]) for load in loads] == pytest.approx([120, 470], rel=0.12)


@both_ways
def test_kirchhoff_alone_owns_up_to_unknown_voltages_and_bounds_hold_them(has_phase):
    samples, board, _, currents = case("10MHz", has_phase)
    free = reconstruct_traces(samples, board, Options(variant="kirchhoff"))
    assert not any(trace["voltage_determined"] for trace in free.details["traces"])
    assert not free.details["distant_determined"]
    bounded = reconstruct_traces(samples, board, Options(variant="bounded"))
    assert max(worst_current_db(free, currents), worst_current_db(bounded, currents)) < 0.2

    def highest(found):
        return max(
            end["voltage_v"] / t.max_volts for t in board.traces for end in by_name(found)[t.name]["terminations"]
        )

    assert highest(free) > 1.1
    assert highest(bounded) == pytest.approx(1, abs=1e-4)


@both_ways
def test_a_tolerance_lets_a_wrong_load_give_way(has_phase):
    samples, board, _, currents = case("1GHz", has_phase)
    loose = changed(board, lambda t: with_terminal(t, 1, ohms=1.3 * t.terminals[1].ohms, tolerance=0.3))
    found = reconstruct_traces(samples, loose, Options())
    assert worst_current_db(found, currents) < 1
    assert complex(*by_name(found)["3"]["terminations"][1]["ohms"]) == pytest.approx(50, rel=0.1)
    tight = reconstruct_traces(samples, changed(loose, lambda t: with_terminal(t, 1, tolerance=0.05)), Options())
    assert abs(complex(*by_name(tight)["3"]["terminations"][1]["ohms"]) - 65) == pytest.approx(0.05 * 65, rel=0.01)


@both_ways
@pytest.mark.parametrize(("phased", "tolerance"), [(True, 0), (False, 0.1), (True, 0.1)])
def test_thevenin_sources_fit_a_scan_of_any_phase_reference(has_phase, phased, tolerance):
    samples, board, truth, currents = case("100MHz", has_phase)
    board = changed(board, lambda trace: with_source(trace, phased, tolerance))
    found = reconstruct_traces(replace(samples, values=samples.values * np.exp(2j)), board, Options())
    assert worst_current_db(found, currents) < 0.5
    assert worst_field_db(found, truth) < (1 if phased else 3)
    assert by_name(found)["3"]["terminations"][0]["source_volts"] == pytest.approx(5, rel=2 * tolerance + 1e-5)


def test_a_known_source_impedance_gives_the_source_voltage():
    samples, board, _, _ = case("100MHz")
    found = reconstruct_traces(
        samples, changed(board, lambda t: with_terminal(with_source(t), 0, volts=None)), Options()
    )
    volts = {name: trace["terminations"][0]["source_volts"] for name, trace in by_name(found).items()}
    assert volts == pytest.approx({name: source[1] for name, source in SOURCES.items()}, rel=0.06)


@both_ways
def test_what_the_scan_cannot_see_or_tell_apart_is_undetermined(has_phase):
    samples, board, truth, _ = case("100MHz", has_phase)
    twin = with_terminal(wire("twin", (0, 0.06801), (0.16, 0.06801)), 1, ohms=50)
    board = replace(board, traces=(*board.traces, wire("far", (0.5, 0), (0.5, 0.1)), twin))
    found = reconstruct_traces(samples, board, Options())
    assert {name for name, trace in by_name(found).items() if not trace["determined"]} == {"far", "twin", "6"}
    assert len(found.sources) == 5
    assert any("'far'" in warning for warning in found.warnings)
    assert by_name(found)["far"]["mean_current_a"] == 0 < by_name(found)["far"]["spread_a"]
    if has_phase:
        assert worst_field_db(found, truth) < 2


def test_a_source_that_the_scan_contradicts_is_named_and_not_believed():
    samples, board, _, _ = case("100MHz")
    wrong = changed(board, lambda t: with_terminal(t, 0, ohms=50, volts=6) if t.name == "5" else t)
    found = reconstruct_traces(samples, wrong, Options())
    assert "contradict the scan, most on trace '5'" in found.warnings[0]
    assert not by_name(found)["5"]["determined"]


@pytest.mark.parametrize("stopping", ["solution", "phase"])
def test_either_stopping_rule_alone_stops_no_later_and_finds_the_currents(stopping):
    samples, board, _, currents = case("1GHz", False)
    one, both = (reconstruct_traces(samples, board, Options(stopping=rule, starts=30)) for rule in (stopping, "both"))
    assert worst_current_db(one, currents) < 1
    assert 1 < one.figures["iterations"] <= both.figures["iterations"] < 300


def test_without_phase_the_order_and_the_phases_of_the_rows_do_not_matter():
    samples, board, _, _ = case("1GHz")
    samples = replace(samples, has_phase=False)
    shuffled = rows_of(samples, np.random.default_rng(0).permutation(len(samples.values)))
    first = reconstruct_traces(samples, board, Options(starts=20))
    second = reconstruct_traces(
        replace(shuffled, values=np.abs(shuffled.values), has_phase=False), board, Options(starts=20)
    )
    assert second.model.weights == pytest.approx(first.model.weights, abs=1e-9)


def _bad(trace):
    return Board((trace,))


GOOD = wire("clk", (0, 0.05), (0.16, 0.05))
DRIVEN = with_terminal(with_terminal(GOOD, 0, ohms=50, volts=5), 1, ohms=50)


@both_ways
@pytest.mark.parametrize(
    ("board", "options", "message"),
    [
        (_bad(wire("clk", (0, 0), (0, 0))), {}, "'clk' has a path of zero length"),
        (_bad(wire("clk", (0, 0), (0.1, 0), 0.008)), {}, "'clk' reaches up to z = 8.1 mm, at or above the probe"),
        (_bad(replace(DRIVEN, max_volts=1)), {}, "'clk' has contradictory constraints"),
        (_bad(replace(with_terminal(DRIVEN, 1, tolerance=0.1), max_amps=0.001)), {}, "'clk' has contradictory"),
        (_bad(with_terminal(DRIVEN, 0, volts=0)), {}, "'clk' has contradictory constraints: every terminal"),
        (_bad(with_terminal(GOOD, 1, at_m=(1, 1))), {}, "'clk' does not pass through its terminal end"),
        (_bad(with_terminal(GOOD, 1, ohms=float("nan"))), {}, "'clk' has ohms = nan"),
        (Board((GOOD, GOOD)), {}, "2 traces named 'clk'"),
        (Board(()), {}, "0 traces"),
        (_bad(GOOD), {"variant": "bounded"}, "needs bounds"),
        (_bad(GOOD), {"variant": "best"}, "no variant 'best'"),
        (_bad(GOOD), {"stopping": "never"}, "no stopping rule 'never'"),
        (_bad(GOOD), {"starts": 0}, "number of starts is 0"),
        (_bad(GOOD), {"ground_z_m": -0.01}, "the board has it at z = 0 mm"),
    ],
)
def test_mistakes_are_named(board, options, message, has_phase):
    with pytest.raises(ReconstructionError, match=message):
        reconstruct_traces(case("100MHz", has_phase)[0], board, Options(**options))

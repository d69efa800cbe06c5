"""Board files, KiCad layouts, and what is shown of a result."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from recon import Samples
from recon._traces import reconstruct_traces
from recon._traces.wiring import wire_up
from scanner import InputError
from scanner._boards import Alignment, parse_alignment, read_board, traces_text
from scanner._boards.align import placement
from scanner._pictures.traces import draw_layout, draw_profiles, draw_ranking
from tests.recon.support import CASES, plane, probes_at, read_case
from tests.recon.test_traces_theory import biot_savart, over_ground

BOARDS = Path(__file__).parents[1] / "data" / "boards"
LAYOUT = (BOARDS / "clock.kicad_pcb").read_text(encoding="utf-8")
NETS = (BOARDS / "clock.toml").read_text(encoding="utf-8")
ALIGN = [parse_alignment("95,115=0,0"), parse_alignment("145,80=50,35")]
WIRE = '[[trace]]\nname = "clk"\npath_m = [[0, 0], [0.1, 0]]\nheight_m = 0.001\nradius_m = 1e-4\n'


def from_toml(folder, text, **keys):
    (folder / "clock.kicad_pcb").write_text(LAYOUT, encoding="utf-8")
    (folder / "board.toml").write_text(text, encoding="utf-8")
    return read_board(folder / "board.toml", **keys)


def from_kicad(folder, text, *nets):
    (folder / "other.kicad_pcb").write_text(text, encoding="utf-8")
    return read_board(folder / "other.kicad_pcb", nets=nets, align=ALIGN)


def with_copper(*items):
    return LAYOUT.rstrip()[:-1] + "\n".join(items) + ")"


def track(start, end, net=3):
    return f'(segment (start {start}) (end {end}) (width 0.3) (layer "F.Cu") (net {net}))'


def ends_mm(trace):
    return {terminal.name: tuple(round(value * 1e3, 3) for value in terminal.at_m) for terminal in trace.terminals}


def length_mm(trace):
    return sum(run.length_m for run in wire_up(trace).runs) * 1e3


def test_the_example_with_units_is_the_case_with_bare_numbers():
    example = read_board(Path(__file__).parents[2] / "config" / "boards" / "six-traces.toml")
    assert example == read_board(CASES / "traces-1GHz" / "board.toml")
    assert example.traces[2].terminals[1].ohms == 50


def test_branches_inherit_the_line_and_end_in_loads_junctions_or_nothing():
    tree, step = read_board(CASES / "traces-junction" / "board.toml").traces
    assert ends_mm(tree) == {"start": (0, 0), "end": (100, 20), "branch 1": (60, 40)}
    assert ends_mm(step) == {"start": (0, 60), "branch 1": (100, 40)}
    assert [(branch.height_m, branch.radius_m) for branch in step.branches] == [(0.003, 1e-4), (0.0015, 1e-4)]
    assert (len(wire_up(tree).runs), len(wire_up(step).vias)) == (5, 1)


def test_circuits_take_units(tmp_path):
    keys = 'load_ohms = "1 kΩ"\nload_farads = "5 pF"\nload_henries = "2 nH"\ntolerance = "10 %"\nmax_amps = "20 mA"\n'
    keys += 'source_ohms = "33 ohm"\nsource_volts = "500 mV"\nsource_phase = "90 deg"\n'
    (trace,) = from_toml(tmp_path, WIRE + keys).traces
    source, load = trace.terminals
    assert (source.ohms, source.volts, source.phase_rad, trace.max_amps) == pytest.approx((33, 0.5, np.pi / 2, 0.02))
    assert load.impedance_ohms(1e9 / (2 * np.pi)) == pytest.approx(1 / (1e-3 + 5e-3j) + 2j)
    assert load.tolerance == source.tolerance == 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "trace: This is missing"),
        (WIRE.replace("[0.1, 0]", "[0, 0]"), "'clk' has a path of zero length"),
        (WIRE.replace("[0.1, 0]", "[0.1, 0, 0]"), r"trace\[1\].path_m\[2\]: .* is not a point"),
        (WIRE.replace("[0.1, 0]", "[160, 0]"), "Check the units"),
        (WIRE.replace("height_m", "height"), r"trace\[1\].height: .* Did you mean height_m"),
        (WIRE.replace("radius_m = 1e-4", ""), "'clk' has no cross-section"),
        (WIRE.replace("1e-4", "0.002"), "'clk' touches the ground plane"),
        (WIRE + "width_m = 0.001", "both a radius and a width"),
        (WIRE + 'load_ohms = "5 mm"', "load_ohms: 'mm' is not a unit of resistance"),
        (WIRE + "load_ohms = nan", "load_ohms: nan is not a resistance"),
        (WIRE + "tolerance = 10", "tolerance: .* less than 1"),
        (WIRE + "source_volts = 3", "source_ohms: source_volts needs this"),
        (WIRE + "[[trace.branch]]\npath_m = [[0.05, 0.002], [0.05, 0.03]]", r"branch\[1\].path_m: .* 2 mm away"),
        (WIRE + WIRE, "2 traces named 'clk'"),
        (WIRE + '[[net]]\nname = "a"', "Nets belong to a KiCad layout"),
        ("a = " + "[" * 5000, "nested too deeply"),
        (NETS.replace('"DATA"', '"DATO"'), "no net 'DATO'. Did you mean DATA"),
        (NETS.replace('name = "CLK"', 'name = "CLOCK"'), "no net 'CLOCK'"),
        (NETS.replace("U2.1", "U2.7"), r"net\[1\].pad\[2\].name: .* no pad 'U2.7'. Choose from U1.1, U2.1, J1.1"),
        (NETS + "source_ohms = 5", "both a source and a load"),
        (NETS.replace("50,35", "55,35"), "61.03 mm apart in KiCad, but 65.19 mm in the scan"),
        (NETS.replace(', "145,80=50,35"', ""), "needs two alignment points, not 1"),
        (NETS.replace("95,115=0,0", "95,115"), r"kicad.align\[1\]: '95,115' is not an alignment point"),
        (NETS.replace('"DATA"', '"BACK"'), "net 'BACK' has no track"),
        (NETS.replace("[kicad]", '[kicad]\nground_layer = "F.Cu"'), "Choose from In1.Cu, In2.Cu, B.Cu"),
        (NETS.replace("clock.kicad_pcb", "gone.kicad_pcb"), "does not exist"),
    ],
    ids=lambda value: value[-30:],
)
def test_mistakes_name_file_key_and_mend(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"board\.toml.*{message}"):
        from_toml(tmp_path, text)


def test_kicad_nets_have_their_pads_arcs_junctions_vias_and_stackup():
    board = read_board(BOARDS / "clock.kicad_pcb", nets=["CLK", "DATA", "Net-(U1-RST)"], align=ALIGN)
    clock, data, reset = board.traces
    assert ends_mm(clock) == {"U1.1": (7, 19), "U2.1": (45, 29), "J1.1": (20, 31)}
    assert length_mm(clock) == pytest.approx(28 + 5 * np.pi + 12, rel=1e-3)
    assert len(wire_up(clock).runs) == 3
    assert [branch.height_m for branch in data.branches] == pytest.approx([1.235e-3, 1e-3, 1.235e-3])
    assert data.branches[1].permittivity == pytest.approx(1 / (0.6 / 4.5 + 0.4 / 4))
    assert (list(ends_mm(data)), len(wire_up(data).vias)) == (["U1.2", "R1.1"], 2)
    assert ends_mm(reset) == {"U1.3": (7, 5), "via": (30, 5)}
    assert board.ground_z_m == pytest.approx(-1.235e-3)
    assert board.notes == ("Tracks in or behind the ground plane on In2.Cu are left out of: Net-(U1-RST).",)


def test_a_scan_over_a_kicad_net_gives_its_current():
    board = read_board(BOARDS / "clock.kicad_pcb", nets=["DATA", "Net-(U1-RST)"], align=ALIGN)
    probes = probes_at(plane((12, 9), (0.004, 0.002), 0.0045, (0.025, 0.008)), "Hx Hy")
    top, inner = 1.235e-3, 1e-3
    corners = [(7, 0), (7, top), (17, top), (17, inner), (35, inner), (35, top), (45, top), (45, 0)]
    field = 0.002 * biot_savart([(x * 1e-3, 0.011, z) for x, z in corners], probes)
    field += 0.01 * biot_savart(over_ground([(0.007, 0.005), (0.03, 0.005)], top), probes)
    probes.points_m[:, 2] -= top
    found = reconstruct_traces(Samples(1e7, probes, field), board)
    amps = {trace["name"]: trace["mean_current_a"] for trace in found.details["traces"]}
    assert amps == pytest.approx({"DATA": 0.002, "Net-(U1-RST)": 0.01}, rel=0.005)
    assert board.notes[0] in found.warnings


def test_a_board_file_adds_circuits_to_kicad_nets_and_options_override_it():
    clock, _ = read_board(BOARDS / "clock.toml").traces
    known = [(end.ohms, end.farads, end.volts, end.tolerance) for end in clock.terminals]
    assert known == [(33, None, None, 0), (None, 5e-12, 0, 0.2), (None, None, 0, 0)]
    assert clock.max_volts == 3.3
    turned = [parse_alignment("95,115=0,0"), parse_alignment("145,115=0,50")]
    (data,) = read_board(BOARDS / "clock.toml", nets=["DATA"], align=turned).traces
    assert ends_mm(data) == {"U1.2": (-11, 7), "R1.1": (-11, 45)}


def test_the_bottom_side_is_seen_mirrored(tmp_path):
    text = '[kicad]\nfile = "clock.kicad_pcb"\nside = "bottom"\nnets = "Net-(U1-RST)"\ntop_z_m = "-1 mm"\n'
    board = from_toml(tmp_path, text + 'align = ["145,115=0,0", "95,115=50,0"]')
    assert ends_mm(board.traces[0]) == {"via": (20, 5)}
    assert board.ground_z_m == pytest.approx(-1.25e-3)


def test_the_spelling_of_kicad_6_gives_the_same_board(tmp_path):
    old = re.sub(r'property "Reference"', "fp_text reference", LAYOUT).replace("20241229", "20211014")
    old = old.replace("(locked yes)", "").replace("(segment ", "(segment locked ").replace('(2 "B.Cu"', '(31 "B.Cu"')
    assert from_kicad(tmp_path, old, "CLK", "DATA") == from_kicad(tmp_path, LAYOUT, "CLK", "DATA")


def test_a_missing_stackup_is_assumed_and_said(tmp_path):
    board = from_kicad(tmp_path, LAYOUT.replace("(stackup", "(other"), "CLK")
    assert board.ground_z_m == pytest.approx(-1e-3, rel=0.02)
    assert "no stack-up" in board.notes[0]


@pytest.mark.parametrize(
    ("extra", "more_mm"),
    [
        ([track("102 104", "112 104"), track("112 104", "102 104")], 0),  # drawn twice
        ([track("104 104", "108 104")], 0),  # drawn over
        ([track("108 104", "108 104"), track("112 104", "112.001 104")], 0),
        ([track("139.7 104.2", "140.2 103.8")], 0),  # inside a pad
        ([track("106 104.1", "106 107")], 3),  # a stub that just touches
    ],
)
def test_untidy_tracks_do_not_change_the_net(tmp_path, extra, more_mm):
    (data,) = from_kicad(tmp_path, with_copper(*extra), "DATA").traces
    assert length_mm(data) == pytest.approx(38 + more_mm)
    assert list(ends_mm(data)) == ["U1.2", "R1.1"]


def test_a_track_that_runs_through_a_pad_has_a_terminal_there(tmp_path):
    pad = '(footprint "x" (at 106 104.2) (fp_text reference "TP1") (pad "1" smd rect (at 0 0) (size 1 1) '
    (data,) = from_kicad(tmp_path, with_copper(pad + '(layers "F.Cu") (net 3 "DATA")))'), "DATA").traces
    assert ends_mm(data)["TP1.1"] == (11, 11)
    assert len(wire_up(data).runs) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(kicad_sch (version 20231120))", "not a KiCad layout"),
        (LAYOUT.replace("20241229", "20171130"), "not from KiCad 6 or later"),
        (LAYOUT[:2000].rsplit("\n", 1)[0], "ends before its brackets are closed"),
        (LAYOUT + ")", "closed here, before the end"),
        ("(kicad_pcb " + "(" * 10_000, "nested more than 40 deep"),
        (LAYOUT.replace("(start 102.6 96)", "(start nan 96)"), r"line \d+: this segment has 'nan' where its start"),
        (LAYOUT.replace('(layer "In1.Cu") (net 3)', '(layer "In7.Cu") (net 3)'), "not a copper layer"),
        (with_copper(*[track("1 1", "2 2", 2)] * 2000), "limits are 2000 and 300"),
        (with_copper(*[track(f"{x} 1", f"{x} 2", 2) for x in range(400)]), "402 separate stretches"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_layouts_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_kicad(tmp_path, text, "CLK")


def test_without_a_net_the_error_lists_them():
    with pytest.raises(InputError, match="/cpu/CLK, BACK, DATA"):
        read_board(BOARDS / "clock.kicad_pcb", align=ALIGN)


def test_alignment_points_are_in_mm_unless_they_say():
    assert parse_alignment(" (120.5, 1 in) = (-3, 2 cm)") == Alignment((0.1205, 0.0254), (-0.003, 0.02))
    for text in ("1,2", "1,2=3", "1,5,2=3,4", "a,b=1,2", "1,2=3,", "1,2=3,inf"):
        with pytest.raises(InputError, match="KX,KY=X,Y"):
            parse_alignment(text)


@given(st.floats(-3.1, 3.1), st.complex_numbers(max_magnitude=0.3), st.complex_numbers(max_magnitude=0.3))
def test_two_points_place_every_third(angle, shift, point):
    def scanned(kicad):
        moved = kicad.conjugate() * np.exp(1j * angle) + shift
        return moved.real, moved.imag

    place = placement([Alignment((p.real, p.imag), scanned(p)) for p in (0.1 + 0.1j, 0.15 + 0.08j)], from_below=False)
    assert place(point) == pytest.approx(scanned(point), abs=1e-8)


def test_text_and_pictures_mark_what_is_undetermined(tmp_path):
    unseen = WIRE.replace("clk", r"$\\far$").replace("[[0, 0], [0.1, 0]]", "[[0.5, 0], [0.5, 0.1]]")
    board = from_toml(tmp_path, (CASES / "traces-junction" / "board.toml").read_text(encoding="utf-8") + unseen)
    details = reconstruct_traces(read_case("traces-junction")[0], board).details
    lines = traces_text(details)
    assert re.match(r"1  tree +10 mA \+-1% .* end: 120\+0j ohm \(given\)", lines[2])
    assert lines[4].split() == ["3", r"$\far$", "undetermined", "?", "?"]
    figure = Figure(figsize=(16, 4.3))
    layout, ranking, profiles = figure.subplots(1, 3)
    for draw, axes in ((draw_layout, layout), (draw_ranking, ranking), (draw_profiles, profiles)):
        draw(axes, details)
    figure.savefig(tmp_path / "traces.png", dpi=30)  # a name read as mathematics would fail here
    assert [text.get_text() for text in layout.texts] == ["tree", "step", r"$\far$ ?"]
    assert [bool(bar.get_hatch()) for bar in ranking.patches] == [False, False, True]
    assert len(profiles.lines) == 7

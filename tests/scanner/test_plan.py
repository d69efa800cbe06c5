from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scanner
from scanner._plan.workspace import Workspace, _Box
from tests.scanner.support import write_settings

POST = {"name": "post", "x": ["-4 mm", "4 mm"], "y": ["-8 mm", "8 mm"], "top": "20 mm"}
NO_Z = {"stage.z": None, "limits.z": None, "limits.safe_z": None}


def dense(path_m):
    return np.vstack([np.linspace(start, end, 200) for start, end in pairwise(path_m)])


def in_post(points_m):
    return (np.abs(points_m[:, 0]) < 0.00499) & (np.abs(points_m[:, 1]) < 0.00899) & (points_m[:, 2] < 0.02099)


def test_serpentine_visits_each_point_once_in_short_steps(tmp_path):
    points_m = scanner.preview(write_settings(tmp_path, {"grid.heights": ["15 mm", "25 mm"]})).points_m
    assert len(np.unique(points_m, axis=0)) == len(points_m) == 5 * 4 * 2
    assert np.linalg.norm(np.diff(points_m, axis=0), axis=1) == pytest.approx(0.01)


def test_a_step_that_does_not_divide_the_span_never_passes_its_end(tmp_path):
    points_m = scanner.preview(write_settings(tmp_path, {"grid.step": ["15 mm", "30.001 mm"]})).points_m
    assert np.unique(points_m[:, 0]) == pytest.approx([-0.02, -0.005, 0.01])
    assert np.unique(points_m[:, 1]) == pytest.approx([-0.015, 0.015])


def test_points_in_a_keep_out_are_refused_unless_skipped(tmp_path):
    with pytest.raises(scanner.InputError, match=r"2 points lie in keep-outs.*'post'.*skip_keep_outs"):
        scanner.preview(write_settings(tmp_path, {"keep_out": [POST]}))


@pytest.mark.parametrize(("bench", "highest_m"), [({}, 0.04), (NO_Z, 0.015)], ids=["over", "round"])
def test_the_path_avoids_a_keep_out(tmp_path, bench, highest_m):
    preview = scanner.preview(write_settings(tmp_path, {"keep_out": [POST], "grid.skip_keep_outs": True}, bench))
    assert len(preview.points_m) == 18
    assert not in_post(dense(preview.path_m)).any()
    assert preview.path_m[:, 2].max() == highest_m


def test_a_thin_wall_between_points_is_noticed(tmp_path):
    wall = {"name": "wall", "x": ["5 mm", "5 mm"], "y": ["-99 mm", "99 mm"]}
    with pytest.raises(scanner.InputError, match=r"no way from \(0, -15, 15\) mm to \(10, -15, 15\) mm.*'wall'"):
        scanner.preview(write_settings(tmp_path, bench={"keep_out": [wall], "limits.clearance": 0}))


def test_duration_by_hand(tmp_path):
    # 19 steps of 10 mm and two lifts of 25 mm at 50 mm/s, each with a 0.1 s ramp; 20 waits of 1 s.
    duration_s = scanner.preview(write_settings(tmp_path, {"measure.settle": "1 s"})).duration_s
    assert duration_s == pytest.approx(19 * 0.3 + 2 * 0.6 + 20, rel=0.04)


def test_a_coarse_step_is_pointed_out(tmp_path):
    preview = scanner.preview(write_settings(tmp_path, {"grid.heights": "2 mm"}))
    assert preview.advice
    assert preview.advice in preview.text


_coordinate = st.integers(-10, 10).map(lambda n: n / 100)
_height = st.integers(1, 5).map(lambda n: n / 100)
_point = st.tuples(_coordinate, _coordinate, _height).map(np.array)
_box = st.builds(
    lambda low, size, top: _Box("box", np.array(low), np.add(low, size), top),
    st.tuples(_coordinate, _coordinate),
    st.tuples(_height, _height),
    _height | st.just(np.inf),
)


@given(_point, _point, st.lists(_box, max_size=12))
def test_a_route_never_enters_a_keep_out_or_leaves_the_limits(start_m, end_m, boxes):
    workspace = Workspace(np.array([-0.1, -0.1, 0.01]), np.array([0.1, 0.1, 0.05]), 0.03, tuple(boxes))
    try:
        way = workspace.route(start_m, end_m)
    except scanner.InputError:
        assert boxes
        return
    points_m = dense([start_m, *way])
    assert (way[-1] == end_m).all()
    assert not workspace.outside(points_m).any()
    for box in boxes:
        over_it = ((points_m[:, :2] > box.low_m + 1e-8) & (points_m[:, :2] < box.high_m - 1e-8)).all(axis=1)
        assert (points_m[over_it, 2] >= box.top_m - 1e-8).all()

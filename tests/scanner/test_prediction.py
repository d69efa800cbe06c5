"""What a prediction warns of."""

import numpy as np

import scanner
from scanner._prediction import prediction_cautions
from tests.scanner.support import DATA, dipole_field


def test_a_surface_model_holds_all_round_its_mesh_but_not_in_it():
    towards = np.random.default_rng(0).normal(size=(300, 3))
    points_m = 0.15 * towards / np.linalg.norm(towards, axis=1)[:, None]
    field = dipole_field(points_m, (0, 0, 0), (0, 0, 1), 2e9)
    scan = scanner.Scan(
        name="round",
        frequencies_hz=np.array([2e9]),
        points_m=np.repeat(points_m, 3, axis=0),
        components=np.tile(["Ex", "Ey", "Ez"], 300),
        field=field.reshape(-1, 1),
        flags=np.zeros((900, 1), np.uint8),
        complete=True,
    )
    result = scanner.reconstruct(scan, mesh=scanner.read_mesh("box:0.08,0.08,0.08@0,0,0", wavelength_m=0.15))
    assert not list(prediction_cautions(result, np.array([[0, 0, -3.0]]), {"Ex"}))
    (caution,) = prediction_cautions(result, np.array([[0, 0, 0], [0.041, 0, 0], [1, 0, 0]]), {"Ex"})
    assert caution.startswith("2 rows lie inside the mesh or within")


def test_e_does_not_follow_from_a_close_scan_of_h():
    result = scanner.reconstruct(scanner.open_scan(DATA / "cases" / "traces-100MHz" / "scan.csv"), "tikhonov")
    assert any("E was not scanned" in one for one in prediction_cautions(result, np.array([[0, 0, 1.0]]), {"Ez"}))

"""Varied devices and scans with known answers, on which the default settings must hold."""

from dataclasses import dataclass, field

import numpy as np

from recon import Elements, Kind, Options, Samples, SourceModel, Wire, solve_wires
from tests.recon.support import plane, probes_at, with_noise

C = 299_792_458.0
MM = 1e-3


@dataclass(frozen=True)
class Scene:
    frequency_hz: float
    parts: list  # Wires, or point dipoles as (kind, centre, direction, weight)
    points_m: np.ndarray
    components: str
    noise_db: float | None  # under the peak
    options: Options = field(default_factory=Options)
    probe_length_m: float = 0.0

    @property
    def height_m(self):
        return self.points_m[:, 2].min() - self.options.source_z_m

    @property
    def centres_m(self):
        if not isinstance(self.parts[0], Wire):
            return [part[1] for part in self.parts]
        return [(np.min(wire.path_m, axis=0) + np.max(wire.path_m, axis=0)) / 2 for wire in self.parts]

    def field(self, probes):
        ground_z_m = self.options.ground_z_m
        if isinstance(self.parts[0], Wire):
            return solve_wires(self.parts, self.frequency_hz, ground_z_m).field(probes)
        kinds, centres, directions, weights = (np.array(column) for column in zip(*self.parts, strict=True))
        elements = Elements(centres * 1.0, directions * 1.0, np.zeros(len(kinds)), kinds.astype(np.uint8))
        return SourceModel(self.frequency_hz, elements, weights + 0j, ground_z_m).field(probes)

    def scan(self, seed=0):
        probes = probes_at(self.points_m, self.components, self.probe_length_m)
        return Samples(self.frequency_hz, probes, with_noise(self.field(probes), self.noise_db, seed))

    def truth(self):
        """The same components higher up: at three times the height, or a wavelength more if that is less."""
        points_m = self.points_m[:: len(self.points_m) // 1000 + 1].copy()
        points_m[:, 2] += min(2 * self.height_m, C / self.frequency_hz)
        probes = probes_at(points_m, self.components)
        return Samples(self.frequency_hz, probes, self.field(probes))


def dipole(x, y, degrees=90, length=0.5, volts=1, z=0.0):
    """Lengths in wavelengths, for `antennas`."""
    arm = length / 2 * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    centre = np.array([x, y, z])
    return Wire(np.array([centre - arm, centre + arm]), 0.001, centre, volts)


def loop(x, y, side, volts=1, z=0.0):
    corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0], [-1, -1, 0]]) * side / 2 + [x, y, z]
    return Wire(corners, side / 60, np.array([x + side / 2, y, z]), volts)


def trace(corners_mm, height_mm, volts=1):
    """Over ground at z = 0, driven at its first end and shorted at the other."""
    path = np.array([[*corners_mm[0], 0], *([*c, height_mm] for c in corners_mm), [*corners_mm[-1], 0]]) * MM
    return Wire(path, 0.1 * MM, path[0], volts)


def antennas(frequency_hz, wires, points, components, noise_db, source_z=0.0, ground_z=None, probe_length=0.0):
    """A scene whose lengths are given in wavelengths."""
    unit = C / frequency_hz
    wires = [Wire(w.path_m * unit, w.radius_m * unit, w.feed_m * unit, w.volts) for w in wires]
    options = Options(source_z_m=source_z * unit, ground_z_m=None if ground_z is None else ground_z * unit)
    return Scene(frequency_hz, wires, points * unit, components, noise_db, options, probe_length * unit)


def _scenes():
    paper = plane(21, 0.1, 0.1)
    two = [dipole(-0.33, 0.27), dipole(0.41, -0.22, volts=1j)]
    five = [dipole(-0.7, 0.6), dipole(0.05, 0.52), dipole(0.73, 0.3), dipole(-0.44, -0.5), dipole(0.38, -0.63)]
    mixed = [dipole(-0.4, 0.42, 0), dipole(0.45, 0.1), dipole(-0.25, -0.5, 45)]
    rings = [loop(-0.42, 0.3, 0.3), loop(0.35, -0.25, 0.25)]
    rng = np.random.default_rng(1)
    scattered = np.c_[rng.uniform(-1, 1, (500, 2)), rng.uniform(0.1, 0.14, 500)]
    small = [loop(-14 * MM, 9 * MM, 8 * MM), loop(13 * MM, -11 * MM, 6 * MM, 0.7j)]
    chips = [
        (Kind.MAGNETIC, (-11 * MM, 7 * MM, 0), (0, 0, 1), 1e-3),
        (Kind.MAGNETIC, (12.3 * MM, -6 * MM, 0), (1, 0, 0), 0.6e-3j),
    ]
    stubs = [
        (Kind.ELECTRIC, (-11 * MM, 7 * MM, 0), (0, 1, 0), 1e-6),
        (Kind.ELECTRIC, (12.3 * MM, -6 * MM, 0), (0, 0, 1), 0.6e-6j),
    ]
    traces = [trace([(-20, 12), (20, 12)], 1.5), trace([(-15, -13), (15, -13)], 1.5, 0.5j)]
    board, over_ground = plane(25, 2.5 * MM, 3 * MM), Options(source_z_m=1.5 * MM, ground_z_m=0.0)
    return {
        "one dipole": antennas(9e8, [dipole(0.13, -0.06)], paper, "Ey", 20),
        "two dipoles": antennas(2.45e9, two, paper, "Ey", 20),
        "two, no noise": antennas(2.45e9, two, paper, "Ey", None),
        "two, 40 dB": antennas(2.45e9, two, paper, "Ex Ey", 40),
        "two, 15 dB": antennas(2.45e9, two, paper, "Ey", 15),
        "two, 0.3 apart": antennas(2e9, [dipole(-0.17, 0), dipole(0.13, 0)], paper, "Ey", 25),
        "two, opposed": antennas(2e9, [dipole(-0.22, 0), dipole(0.18, 0, volts=-1)], paper, "Ey", 25),
        "two, end to end": antennas(2e9, [dipole(0.04, -0.36), dipole(0.04, 0.36)], paper, "Ey", 25),
        "five dipoles": antennas(5.8e9, five, plane(25, 0.1, 0.12), "Ey", 25),
        "along x": antennas(28e9, [dipole(-0.3, 0.34, 0), dipole(0.2, -0.3, 0)], paper, "Ex", 20),
        "45 degrees, Ey only": antennas(2e9, [dipole(0.1, 0.05, 45)], paper, "Ey", 25),
        "three angles": antennas(2e9, mixed, paper, "Ex Ey", 20),
        "three angles, H": antennas(2e9, mixed, paper, "Hx Hy", 20),
        "short and long": antennas(2e9, [dipole(-0.4, 0, 90, 0.3, 4), dipole(0.4, 0.1, 90, 0.7, 3)], paper, "Ey", 25),
        "one 19 dB down": antennas(2e9, [dipole(-0.4, 0.5), dipole(0.43, -0.4, volts=0.18)], paper, "Ey", 30),
        "near the edge": antennas(2e9, [dipole(0.92, 0.7), dipole(-0.2, 0)], paper, "Ey", 20),
        "off centre, raised": antennas(
            2e9,
            [dipole(3.2, 1.8, z=-0.2), dipole(2.6, 2.3, z=-0.2)],
            plane((25, 17), (0.08, 0.11), -0.07, (3, 2)),
            "Ey",
            20,
            source_z=-0.2,
        ),
        "0.05 up": antennas(2e9, two, plane(33, 0.05, 0.05), "Ey", 25),
        "0.25 up": antennas(2e9, two, plane(19, 0.15, 0.25), "Ey", 20),
        "3 wavelengths up": antennas(1e10, [dipole(-1, 0.6), dipole(1.2, -0.7)], plane(25, 0.45, 3), "Ey", 25),
        "Ez only": antennas(2e9, two, paper, "Ez", 25),
        "Hz only": antennas(2e9, two, paper, "Hz", 25),
        "two heights": antennas(2e9, two, np.vstack([plane(15, 0.12, 0.12), plane(15, 0.12, 0.25)]), "Ey", 20),
        "long probe": antennas(2e9, two, paper, "Ey", 30, probe_length=0.3),
        "keep-out": antennas(2e9, two, paper[np.hypot(paper[:, 0] - 0.3, paper[:, 1] - 0.5) > 0.3], "Ey", 20),
        "jitter": antennas(2e9, two, paper + rng.uniform(-1, 1, paper.shape) * [0.003, 0.003, 0.001], "Ey", 20),
        "scattered": antennas(2e9, two, scattered, "Ey", 25),
        "over ground": antennas(2e9, two, paper, "Ey", 25, ground_z=-0.15),
        "loops, E": antennas(2e9, rings, plane(25, 0.08, 0.1), "Ex Ey", 20),
        "loops, Ey": antennas(2e9, rings, plane(25, 0.08, 0.1), "Ey", 25),
        "loops, Hx Hy": antennas(2e9, rings, plane(25, 0.08, 0.1), "Hx Hy", 25),
        "loops, Hz": antennas(2e9, rings, plane(25, 0.08, 0.1), "Hz", 25),
        "small loops, Hx Hy": Scene(1e8, small, board, "Hx Hy", 25),
        "small loops, Hz": Scene(3e7, small, plane(15, 4 * MM, 5 * MM), "Hz", 30),
        "small loops, E": Scene(3e8, small, board, "Ex Ey", 30),
        "large slow loop": Scene(5e7, [loop(2 * MM, -1 * MM, 30 * MM)], board, "Hx Hy Hz", 30),
        "magnetic dipoles": Scene(3e8, chips, plane(25, 2 * MM, 2 * MM), "Hx Hy", 35),
        "electric dipoles": Scene(3e7, stubs, plane(13, 5 * MM, 5 * MM), "Ex Ey Ez", 35),
        "traces": Scene(1e8, traces, plane(21, 3 * MM, 5 * MM), "Hx Hy", 30, over_ground),
        "traces, sources on ground": Scene(
            1e8, traces, plane(21, 3 * MM, 5 * MM), "Hx Hy", 30, Options(ground_z_m=0.0)
        ),
    }


SCENES = _scenes()


def _adaptive_scenes():
    """Each has 41 x 41 candidates, and noise 40 dB under the peak. The first two are the paper's devices."""
    fine = plane(41, 0.05, 0.1)
    traces = [
        trace([(-24, 17), (10, 17)], 1.5),
        trace([(-20, -18), (-2, -18), (-2, -6)], 1.5, 0.5j),
        trace([(19, -20), (19, 2)], 1.5, -0.4),
    ]
    over_ground = Options(source_z_m=1.5 * MM, ground_z_m=0.0)
    return {
        "dipoles": antennas(2e9, [dipole(-0.2, 0.45), dipole(0.3, -0.05)], fine, "Ey", 40),
        "loops": antennas(2e9, [loop(0, y, 0.3) for y in (-0.5, 0, 0.5)], fine, "Ey", 40),
        "board": Scene(1e8, traces, plane(41, 1.75 * MM, 5 * MM), "Hx Hy", 40, over_ground),
        "weak source": antennas(2e9, [dipole(-0.4, 0.5), dipole(0.43, -0.4, volts=0.17)], fine, "Ey", 40),
    }


ADAPTIVE_SCENES = _adaptive_scenes()

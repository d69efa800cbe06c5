"""Dual-probe captures made in NumPy, shared by the coherence tests and benchmark, and a check of their statistics."""

import csv
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from recon import Elements, Kind, Pairs, Probes, SourceModel
from recon._coherence import next_reference
from recon._coherence._estimate import joined
from tests.recon.support import CASES, error, plane, probes_at, read_table

WAVELENGTH_M = 0.299792458
CASE = CASES / "incoherent"


@dataclass
class Rig:
    """Two probes over sources whose rms fields at the probes are the columns of `fields`."""

    probes: Probes
    fields: np.ndarray
    frequency_hz: float = 1e9
    samples: int = 1000
    noise_db: float = 30  # under the peak
    reach_m: float = 0.12 * WAVELENGTH_M
    balance: complex = 1
    signals: object = None  # (rng, captures, samples) -> (captures, sources, samples); None is Gaussian noise
    level: object = None  # capture numbers -> the power of all sources
    seed: int = 0
    taken: int = field(default=0, init=False)

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.noise = (np.abs(self.fields) ** 2).sum(axis=1).max() * 10 ** (-self.noise_db / 10)

    def capture(self, rows, references):
        rows, references = np.broadcast_arrays(rows, references)
        gains = np.stack([self.fields[rows], self.fields[references]], axis=1)
        if self.level:
            gains = gains * np.sqrt(self.level(self.taken + np.arange(len(rows))))[:, None, None]
        self.taken += len(rows)
        means = self._of_series(gains) if self.signals else self._of_noise(gains)
        return Pairs(
            self.frequency_hz,
            self.probes.take(rows),
            self.probes.take(references),
            means[:, 0, 1] * np.conj(self.balance),
            means[:, 0, 0].real,
            means[:, 1, 1].real * abs(self.balance) ** 2,
        )

    def reachable(self, reference):
        return np.linalg.norm(self.probes.points_m - self.probes.points_m[reference], axis=1) >= self.reach_m

    def passes(self, *references):
        return concatenated([self.capture(np.flatnonzero(self.reachable(j)), j) for j in references])

    def full(self, swapped=0):
        references, rows = np.nonzero(np.triu([self.reachable(j) for j in range(len(self.fields))]))
        again = np.argsort(-np.abs((self.fields[rows] * self.fields[references].conj()).sum(axis=1)))[:swapped]
        return self.capture(np.r_[rows, references[again]], np.r_[references, rows[again]])

    def adaptive(self):
        """A survey, then passes until the rest is noise. Gives the pairs and the references."""
        points_m = self.probes.points_m
        centre = np.linalg.norm(points_m - points_m.mean(axis=0), axis=1).argmin()
        coarse = self.rng.permutation(np.flatnonzero(self.reachable(centre)))[:64]
        pairs, references = self.capture(coarse, centre), []
        reference = coarse[pairs.power.argmax()]
        while reference is not None:
            references.append(int(reference))
            pairs = concatenated([pairs, self.passes(reference)])
            reference = next_reference(pairs, self.probes)
        return pairs, references

    def matrix_error(self, coherence):
        """Frobenius, over the places that the estimate has."""
        ours, theirs = (np.c_[p.points_m, p.directions, p.magnetic] for p in (self.probes, coherence.probes))
        true = self.fields[KDTree(ours).query(theirs)[1]]
        return error(coherence.factor @ coherence.factor.conj().T, true @ true.conj().T)

    def _gaussian(self, *shape):
        return self.rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)

    def _of_noise(self, gains):
        """Bartlett's decomposition draws the means of Gaussian records without making the records."""
        count = len(gains)
        root = np.linalg.cholesky(gains @ gains.conj().swapaxes(1, 2) + self.noise * np.eye(2))
        draw = np.zeros((count, 2, 2), dtype=complex)
        draw[:, [0, 1], [0, 1]] = np.sqrt(self.rng.gamma([self.samples, self.samples - 1], size=(count, 2)))
        draw[:, 1, 0] = self._gaussian(count)
        root = root @ draw
        return root @ root.conj().swapaxes(1, 2) / self.samples

    def _of_series(self, gains):
        records = gains @ self.signals(self.rng, len(gains), self.samples)
        records += np.sqrt(self.noise) * self._gaussian(*records.shape)
        return records @ records.conj().swapaxes(1, 2) / self.samples


def tones(*cycles, depth=0.0):
    """Signals of unit power with that many cycles a record; the first may carry AM of 20 cycles a record."""

    def signals(rng, captures, samples):
        turns = 2j * np.pi * np.arange(samples) / samples
        phases = np.exp(2j * np.pi * rng.random((captures, len(cycles) + 1, 1)))
        series = phases[:, 1:] * np.exp(np.outer(cycles, turns))
        series[:, 0] *= (1 + depth * (phases[:, 0] * np.exp(20 * turns)).real) / np.sqrt(1 + depth**2 / 2)
        return series

    return signals


def concatenated(parts):
    values = (np.concatenate([getattr(part, name) for part in parts]) for name in ("cross", "power", "ref_power"))
    probes, references = joined([p.probes for p in parts]), joined([p.references for p in parts])
    return Pairs(parts[0].frequency_hz, probes, references, *values)


def some(pairs, rows):
    values = pairs.cross[rows], pairs.power[rows], pairs.ref_power[rows]
    return Pairs(pairs.frequency_hz, pairs.probes.take(rows), pairs.references.take(rows), *values)


def dipoles(centres_m, directions=(0, 1, 0), amplitudes=1, length_m=0.0, kind=Kind.ELECTRIC, frequency_hz=1e9):
    """A model with one independent mode for each dipole."""
    centres_m = np.array(centres_m, dtype=float)
    count = len(centres_m)
    directions = np.broadcast_to(directions, (count, 3)) / np.linalg.norm(directions, axis=-1, keepdims=True)
    kinds = np.full(count, Kind.SINUSOID if length_m else kind, dtype=np.uint8)
    weights = np.diag(np.broadcast_to(amplitudes, count)).astype(complex)
    return SourceModel(frequency_hz, Elements(centres_m, directions, np.full(count, length_m), kinds), weights)


def scattered_dipoles(count, seed):
    """Dipoles of 0.3 wavelengths at any angle, 0.45 wavelengths or more apart, with levels spread over 10 dB."""
    rng = np.random.default_rng(seed)
    centres = plane(4, 0.53, 0)[rng.permutation(16)[:count]] + rng.uniform(-0.04, 0.04, (count, 3)) * [1, 1, 0]
    angles = rng.uniform(0, np.pi, count)
    directions = np.c_[np.cos(angles), np.sin(angles), np.zeros(count)]
    return dipoles(centres * WAVELENGTH_M, directions, 10 ** rng.uniform(-0.5, 0, count), 0.3 * WAVELENGTH_M)


def paper_grid(count=25, height=0.2, components="Ex Ey"):
    """1.92 wavelengths wide; the height is in wavelengths."""
    return probes_at(plane(count, 1.92 / (count - 1), height) * WAVELENGTH_M, components)


def nec_rig(name="source", **settings):
    """Over two half-wave dipoles, with the field of each from NEC-2."""
    first, second = (read_table(CASE / f"{name}-{number}.csv") for number in (1, 2))
    return Rig(first.probes, np.c_[first.values, second.values], **settings)


def read_columns(name):
    with open(CASE / name, newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {key: np.array([row[key] for row in rows], dtype=str if "component" in key else float) for key in rows[0]}


def probes_in(columns, prefix=""):
    points_m = np.column_stack([columns[f"{prefix}{axis}_m"] for axis in "xyz"])
    directions = np.eye(3)[["xyz".index(name[1]) for name in columns[f"{prefix}component"]]]
    return Probes(points_m, directions, np.zeros(len(points_m), dtype=bool))


def case_pairs():
    table = read_columns("pairs.csv")
    cross = table["real"] + 1j * table["imag"]
    return Pairs(1e9, probes_in(table), probes_in(table, "ref_"), cross, table["power"], table["ref_power"])


def miss_m(sources, centres_m):
    """The farthest that a true centre lies from a source that was found."""
    found = np.array([(source.x_m, source.y_m, source.z_m) for source in sources])
    return float(KDTree(found).query(centres_m)[0].max())


def test_drawn_means_scatter_like_those_of_real_records():
    def white(rng, captures, samples):
        return rng.normal(size=(captures, 2, samples, 2)).view(complex)[..., 0] / np.sqrt(2)

    probes, fields = probes_at([(0, 0, 1), (1, 0, 1)], "Ex"), np.array([[1, 0.5j], [0.3, 1]])
    drawn, real = (Rig(probes, fields, samples=20, signals=s).capture([0] * 4000, 1) for s in (None, white))
    for name in ("cross", "power", "ref_power"):
        a, b = getattr(drawn, name), getattr(real, name)
        assert abs(a.mean() / b.mean() - 1) < 0.04
        assert abs(a.std() / b.std() - 1) < 0.06


def sphere(radius_m, rings=12):
    """Etheta and Ephi on a sphere about the origin."""
    angles = np.meshgrid((np.arange(rings) + 0.5) * np.pi / rings, np.arange(2 * rings) * np.pi / rings)
    theta, phi = (angle.ravel() for angle in angles)
    outward = np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    east = np.c_[-np.sin(phi), np.cos(phi), np.zeros(len(phi))]
    points_m = np.r_[outward, outward] * radius_m
    return Probes(points_m, np.r_[np.cross(east, outward), east], np.zeros(len(points_m), dtype=bool))


def rig_over(model, probes, **settings):
    return Rig(probes, model.field(probes), model.frequency_hz, **settings)

"""The field of elements on a regular grid at points on a parallel one, as a convolution by FFT."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import scipy

from recon._fields import coupling, radiated
from recon._types import Complex, Elements, Indices, Probes, Real

_FEWEST_PAIRS = 200_000  # fewer are as quickly summed one by one
_MOST_LAYERS = 36
_ON_A_NODE = 1e-4  # of the distance between the planes, or of 1 / k if that is less
_MOST_SUBDIVISIONS = 12
_MOST_OFFSETS = 8e6


@dataclass(frozen=True)
class _Axis:
    """Point p lies first_offset_m + (points[p] - sources[n] + max(sources)) step_m from source n."""

    first_offset_m: float
    step_m: float
    sources: Indices
    points: Indices

    @property
    def offsets(self) -> int:
        return int(self.sources.max() + self.points.max()) + 1


def field_of(elements: Elements, weights: Complex, probes: Probes, k: float, ground_z_m: float | None) -> Complex:
    """As `radiated`. Each layer of like elements reaches each layer of like probes by FFT, where their grids agree."""
    if len(elements.kinds) * len(probes.points_m) < _FEWEST_PAIRS or not np.isfinite(probes.points_m).all():
        return radiated(elements, weights, probes, k, ground_z_m)
    sources = _layers(np.c_[elements.centres_m[:, 2], elements.directions, elements.lengths_m, elements.kinds])
    readings = np.zeros((len(probes.points_m), *np.shape(weights)[1:]), dtype=np.complex128)
    planes = _layers(np.c_[probes.points_m[:, 2], probes.directions, probes.magnetic])
    if not (sources and planes):
        return radiated(elements, weights, probes, k, ground_z_m)
    for rows in planes:
        for columns in sources:
            problem = (elements.take(columns), weights[columns], probes.take(rows), k, ground_z_m)
            part = _convolved(*problem)
            readings[rows] += radiated(*problem) if part is None else part
    return readings


def _layers(traits: Real) -> list[Indices]:
    """The rows of each set of equal traits, or none if there are too many sets."""
    order = np.lexsort((traits := traits.round(12)).T)
    starts = np.flatnonzero(np.diff(traits[order], axis=0).any(axis=1)) + 1
    return np.split(order, starts) if len(starts) < _MOST_LAYERS else []


def _convolved(
    elements: Elements, weights: Complex, probes: Probes, k: float, ground_z_m: float | None
) -> Complex | None:
    """None if the two layers share no grid, or if it would save nothing."""
    centres, points = elements.centres_m, probes.points_m
    gap_m = abs(points[0, 2] - centres[0, 2]) - abs(elements.directions[0, 2]) * elements.lengths_m[0] / 2
    gap_m -= abs(probes.directions[0, 2]) * probes.length_m / 2
    if gap_m < 1e-6:  # an offset that no real pair has could fall on the element
        return None
    x, y = (_common_axis(centres[:, axis], points[:, axis], _ON_A_NODE * min(gap_m, 1 / k)) for axis in (0, 1))
    if x is None or y is None or x.offsets * y.offsets > min(len(centres) * len(points) / 4, _MOST_OFFSETS):
        return None
    ix, iy = np.indices((x.offsets, y.offsets)).reshape(2, -1)
    offsets = np.c_[x.first_offset_m + ix * x.step_m, y.first_offset_m + iy * y.step_m, np.full(len(ix), points[0, 2])]
    one = replace(elements.take(slice(1)), centres_m=centres[:1] * [0, 0, 1])
    kernel = coupling(one, replace(probes.take(np.zeros_like(ix)), points_m=offsets), k, ground_z_m)
    padded = [scipy.fft.next_fast_len(axis.offsets) for axis in (x, y)]
    spectrum = scipy.fft.fft2(kernel.reshape(x.offsets, y.offsets), padded)
    readings = []
    for mode in np.reshape(weights, (len(centres), -1)).T:
        currents = np.zeros(padded, dtype=np.complex128)
        np.add.at(currents, (x.sources, y.sources), mode)
        field = scipy.fft.ifft2(spectrum * scipy.fft.fft2(currents, overwrite_x=True), overwrite_x=True)
        readings.append(field[x.points + x.sources.max(), y.points + y.sources.max()])
    return np.transpose(readings).reshape(len(points), *np.shape(weights)[1:])


def _common_axis(sources_m: Real, points_m: Real, tolerance_m: float) -> _Axis | None:
    source_step_m, point_step_m = (_step(values, tolerance_m) for values in (sources_m, points_m))
    step_m = source_step_m or point_step_m or 1.0
    step_m /= Fraction((point_step_m or step_m) / step_m).limit_denominator(_MOST_SUBDIVISIONS).denominator
    nodes = []
    for values in (sources_m - sources_m.min(), points_m - points_m.min()):
        nodes.append(np.rint(values / step_m).astype(np.intp))
        if np.abs(values - nodes[-1] * step_m).max() > tolerance_m:
            return None
    return _Axis(float(points_m.min() - sources_m.min() - nodes[0].max() * step_m), step_m, *nodes)


def _step(values_m: Real, tolerance_m: float) -> float:
    """The least gap between the values, evened out over their span; 0 if they are all the same."""
    gaps = np.diff(np.sort(values_m))
    gaps = gaps[gaps > 2 * tolerance_m]
    return float(np.ptp(values_m) / np.rint(gaps / gaps.min()).sum()) if len(gaps) else 0.0

"""Lists the radiators behind a compact solution.

Magnitudes pin down the field better than the currents, so hills of the current map split and merge at random. Instead
the retrieved phases go to the grouping of `_spm`, and its few radiators are refitted to the magnitudes alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from recon._scan import Scan
from recon._spm._candidates import lay_out, weighted_fields
from recon._spm._findings import distinct_currents, sources_of
from recon._spm._grouping import rounds
from recon._spm._refit import Refit, fields_of, moved, pose_slopes
from recon._spm._shapes import Radiator, Room, room_for
from recon._spm._sweep import AxisMatchers
from recon._types import Complex, Options, Real, Source

_MOST_RADIATORS = 6
_LEAST_GAIN = 0.003  # errors of the retrieved phases are about this large
_READINGS_PER_RADIATOR = 30
_TOLERATED_MISFIT = 1.15  # over the noise
_CELLS = 500
_MODEL_ACCURACY = 0.015


@dataclass(frozen=True)
class _Trial:
    fit: Refit
    floor: float
    field: Complex
    left: Real


def list_sources(scan: Scan, field: Complex, floor: float, noise: float, options: Options) -> tuple[Source, ...]:
    """The sources, from a retrieved field and its floor. Empty unless they fit down to about the relative `noise`."""
    sizes = np.abs(scan.values)
    width, depth = np.ptp(scan.probes.points_m[:, :2], axis=0)
    step_m = min(float(np.sqrt(width * depth / _CELLS)), scan.wavelength_m / 2)
    candidates = lay_out(scan, replace(options, source_step_m=max(step_m, max(width, depth) / 50), source_box_m=None))
    matcher = AxisMatchers(weighted_fields(scan, candidates.elements))
    phased = replace(scan, values=field * sizes / (np.hypot(np.abs(field), floor) + 1e-12))
    room = room_for(phased, candidates, options.currents, boxed=False)
    most = int(np.clip(len(sizes) // _READINGS_PER_RADIATOR, 1, _MOST_RADIATORS))
    fits, room, trials = rounds(room, candidates, matcher, most, _LEAST_GAIN), replace(room, scan=scan), []
    for fit in fits:
        if fit.radiators:
            trials.append(_rephased(room, fit, floor))
            if trials[-1].fit.misfit < (1.05 * noise) ** 2 + _MODEL_ACCURACY**2:
                break
    if not trials:
        return ()
    best = _cheapest(trials)
    while len(best.fit.radiators) > 1:  # errors of the retrieved phases pass for sources
        fewer = _refine(room, _cheapest([_without(room, best, n) for n in range(len(best.fit.radiators))]), 15)
        if fewer.fit.cost > best.fit.cost:
            break
        best = fewer
    found = sorted(distinct_currents(room, best.fit), key=lambda current: -current.strength)
    heaped = len(found) < len(best.fit.radiators) - 1  # many in one place imitate something else
    if heaped or best.fit.misfit > (_TOLERATED_MISFIT * noise) ** 2 + (2 * _MODEL_ACCURACY) ** 2:
        return ()
    return tuple(replace(source, z_m=scan.source_z_m, phase_deg=None) for source in sources_of(found))


def _cheapest(trials: list[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.fit.cost)


def _rephased(room: Room, fit: Refit, floor: float) -> _Trial:
    """Refitted from the retrieved phases, from their mirror image, and with the newest radiator turned."""
    *earlier, last = amplitudes = list(fit.amplitudes)
    starts = [amplitudes]
    if earlier:
        starts += [[a.conj() for a in amplitudes], *([*earlier, last * turn] for turn in (1j, -1, -1j))]
    return _refine(room, _cheapest([_refine(room, _trial(room, list(fit.radiators), a, floor), 5) for a in starts]), 20)


def _trial(room: Room, radiators: list[Radiator], amplitudes: list[Complex], floor: float) -> _Trial:
    sizes, fields = np.abs(room.scan.values), fields_of(room, radiators)
    field = np.hstack(fields) @ np.concatenate(amplitudes)
    left = sizes - np.hypot(np.abs(field), floor)
    misfit = float(left @ left / (sizes @ sizes))
    parameters = sum(len(room.free(r)) + 2 * len(a) for r, a in zip(radiators, amplitudes, strict=True))
    cost = len(sizes) * np.log(misfit + _MODEL_ACCURACY**2) + 1.5 * np.log(len(sizes)) * parameters
    return _Trial(
        Refit(tuple(radiators), tuple(fields), tuple(amplitudes), left + 0j, misfit, cost), floor, field, left
    )


def _without(room: Room, trial: _Trial, number: int) -> _Trial:
    radiators, amplitudes = list(trial.fit.radiators), list(trial.fit.amplitudes)
    del radiators[number], amplitudes[number]
    return _refine(room, _trial(room, radiators, amplitudes, trial.floor), 4)


def _refine(room: Room, trial: _Trial, steps: int) -> _Trial:
    """Levenberg-Marquardt on poses, amplitudes and floor together."""
    damping = 1e-3
    for _ in range(steps):
        fit = trial.fit
        scales = [np.linalg.norm(block) or 1.0 for block in fit.fields]
        linear = np.hstack([block / scale for block, scale in zip(fit.fields, scales, strict=True)])
        poses, modelled = pose_slopes(room, fit), np.hypot(np.abs(trial.field), trial.floor) + 1e-12
        size = np.linalg.norm(trial.field)
        changes = (np.c_[poses, size * linear, 1j * size * linear] * trial.field.conj()[:, None]).real
        slopes = np.c_[changes, np.full(len(modelled), trial.floor**2)] / modelled[:, None]
        curvature = slopes.T @ slopes
        metric = np.diag(curvature.diagonal() + 0.03 * curvature.diagonal().mean() + 1e-30)
        for _ in range(5):
            stride = np.linalg.solve(curvature + damping * metric, slopes.T @ trial.left)
            stride /= max(1, np.abs(stride[:-1]).max())
            real, imag = np.split(size * stride[poses.shape[1] : -1], 2)
            parts = np.split(real + 1j * imag, np.cumsum([len(a) for a in fit.amplitudes])[:-1])
            amplitudes = [a + part / scale for a, part, scale in zip(fit.amplitudes, parts, scales, strict=True)]
            floor = trial.floor * float(np.exp(np.clip(stride[-1], -1, 1)))
            new = _trial(room, moved(room, fit.radiators, stride[: poses.shape[1]]), amplitudes, floor)
            if new.fit.cost < fit.cost:
                break
            damping *= 10
        else:
            break
        trial, damping = new, damping / 5
        if fit.cost - new.fit.cost < 0.3:
            break
    return trial

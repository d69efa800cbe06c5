"""Scans and results as the page draws them: plain lists, in mm and dB."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import scanner
from scanner._console.folder import Folder, stamps
from scanner._errors import InputError
from scanner._pictures.findings import strengths_of
from scanner._pictures.maps import ByAngle, FromAbove
from scanner._result import Result
from scanner._scan import Scan, amplitudes, cautions, measured, strongest_frequency_hz
from scanner._storage.store import Companions
from scanner._units import millimetres, place

_MOST_DRAWN, _MOST_HEIGHTS, _MOST_KEPT, _RECENT_POINTS = 60_000, 8, 4, 60


def listed(values: ArrayLike, decimals: int = 2) -> list[Any]:
    """JSON has no NaN."""
    array = np.round(np.asarray(values, dtype=float), decimals)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


class Views:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._guard = folder, threading.Lock()
        self._kept: dict[Path, tuple[object, Any]] = {}
        self.unsaved: tuple[Path, Result] | None = None  # the latest reconstruction asked for on the page

    def scan(self, path: Path) -> Scan:
        return self._read(path, scanner.open_scan)

    def result(self, path: Path, frequency_hz: float) -> tuple[Result, str] | None:
        """The best that there is at this frequency, and where it comes from."""
        beside, scan_id = Companions(path), self.scan(path).record.get("id")
        for origin, file in (("unsaved", None), ("saved", beside.result), ("live", beside.live)):
            with suppress(InputError, OSError):  # the live file comes and goes
                if file:
                    result = self._read(file, scanner.open_result)
                elif (unsaved := self.unsaved) and unsaved[0] == path:
                    result = unsaved[1]
                else:
                    continue
                result.at(frequency_hz)
                if result.scan.record.get("id") == scan_id:
                    return result, origin
        return None

    def picture(self, path: Path, frequency_hz: float | None, layer: int | None) -> dict[str, Any]:
        """Without a choice: the strongest frequency, and the pass being measured or else the strongest."""
        scan = self.scan(path)
        frequency_hz = frequency_hz or strongest_frequency_hz(scan)
        column = int(np.abs(scan.frequencies_hz - frequency_hz).argmin())
        frequency_hz, levels, done = float(scan.frequencies_hz[column]), amplitudes(scan), measured(scan)
        names, layers, planar = _layers(scan)
        times_s = np.where(done, scan.raw.times_s, 0) if scan.raw else np.zeros(scan.total)
        latest = int(np.nan_to_num(times_s).argmax())
        if layer is None or not 0 <= layer < len(names):
            layer = int(layers[np.nan_to_num(levels[:, column]).argmax() if scan.complete else latest])
        rows = np.flatnonzero(layers == layer)
        notes = [note for note in cautions(scan) if not note.startswith("The scan is incomplete")]
        if (stride := -(-len(rows) // _MOST_DRAWN)) > 1:
            rows = rows[::stride]
            notes.append(f"Only one point in {stride} is drawn here. nfscan plot draws them all.")
        view = FromAbove() if planar else ByAngle()
        found = self.result(path, frequency_hz)
        field = str(scan.components[rows[0]])[0]
        return {
            **self._folder.scan_state(path),
            "name": scan.name,
            "complete": scan.complete,
            "done": scan.done,
            "total": scan.total,
            "point_s": _point_s(times_s[done]),
            "frequencies_hz": scan.frequencies_hz.tolist(),
            "frequency_hz": frequency_hz,
            "layers": names,
            "layer": layer,
            "planar": planar,
            "unit": "dBµV" + ("" if not scan.calibrated else "/m") if field == "E" or not scan.calibrated else "dBµA/m",
            "rows": rows.tolist(),
            "places": listed(view.project(scan.points_m[rows]), 3),
            "levels": listed(_rms_db(levels[rows, column])),
            "phases": listed(np.angle(scan.field[rows, column], deg=True), 0) if scan.has_phase else None,
            "envelope": listed(_rms_db(np.nan_to_num(levels).max(axis=0))),
            "probe": listed(scan.points_m[latest] * 1e3) if planar and scan.done and not scan.complete else None,
            "cautions": notes,
            "campaign": self._folder.campaign(path),
            "result": found and _findings(*found, frequency_hz),
        }

    def point(self, path: Path, row: int) -> dict[str, Any]:
        scan = self.scan(path)
        if not 0 <= row < scan.total:
            raise InputError(f"The scan has no point {row}. Click one on the map.")
        where = f"{scan.components[row]} at {place(scan.points_m[row].round(4))}"
        return {"where": where, "levels": listed(_rms_db(amplitudes(scan)[row]))}

    def far_field(self, path: Path, frequency_hz: float) -> dict[str, Any]:
        from scanner._farfield import far_field

        if not (found := self.result(path, frequency_hz)):
            raise InputError("The far field comes from the sources. Reconstruct at this frequency first.")
        field = far_field(found[0], frequency_hz)
        cuts = [
            {
                "name": cut.name,
                "angles": listed(cut.angles_deg),
                "levels": listed(10 * np.log10(10 ** (cut.co_dbi / 10) + 10 ** (cut.cross_dbi / 10))),
                "supported": cut.supported.tolist(),
            }
            for cut in field.pattern.cuts
        ]
        peak = {"directivity_dbi": field.pattern.directivity_dbi, "upper_half": bool(field.pattern.upper_half)}
        return {"text": str(field), "cuts": cuts, **peak}

    def _read(self, path: Path, reader: Callable[[Path], Any]) -> Any:
        with self._guard:
            stamp, kept = stamps(path), self._kept.pop(path, None)
            # File times are coarse, so a file that has only just changed may have changed again.
            settled = time.time_ns() - max(stamp)[0] > 2e9
            if not kept or kept[0] != stamp:
                kept = stamp if settled else None, reader(path)
            self._kept[path] = kept
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            return kept[1]


def _rms_db(peak: NDArray[np.float64]) -> NDArray[np.float64]:
    return 20 * np.log10(np.maximum(peak, 1e-15) / 2**0.5 / 1e-6)


def _point_s(times_s: NDArray[np.float64]) -> float | None:
    """The time that the latest points took each, without the gaps of pauses and prompts."""
    gaps_s = np.diff(np.sort(times_s)[-_RECENT_POINTS:])
    return float(gaps_s[gaps_s <= 5 * np.median(gaps_s)].mean()) if len(gaps_s) > 1 and gaps_s.any() else None


def _layers(scan: Scan) -> tuple[list[str], NDArray[np.intp], bool]:
    """The passes that make a map each: their names, the pass of each point, and whether they are level."""
    heights_m = scan.points_m[:, 2].round(5)
    stacked = len(np.unique(heights_m)) <= _MOST_HEIGHTS and scan.components[0][1:] in "xyz"
    planar = bool(stacked or np.ptp(heights_m) < np.ptp(scan.points_m[:, 0]) / 10)
    keys = [np.unique(scan.components, return_inverse=True)[1], heights_m * stacked]
    if scan.pairs:
        keys += [*scan.pairs.ref_points_m.T, np.unique(scan.pairs.ref_components, return_inverse=True)[1]]
    _, firsts, layers = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
    names = [
        str(scan.components[row])
        + (f" at {millimetres(heights_m[row])}" if stacked else "")
        + (f", reference {place(scan.pairs.ref_points_m[row, :2].round(3))}" if scan.pairs else "")
        for row in firsts
    ]
    return names, layers.ravel(), planar


def _findings(result: Result, origin: str, frequency_hz: float) -> dict[str, Any]:
    found = result.at(frequency_hz)
    places_m, strengths = strengths_of(found.model)
    total = np.linalg.norm(strengths, axis=1)
    strongest_last = np.argsort(total)[-_MOST_DRAWN:]
    return {
        "origin": origin,
        "method": found.method,
        "choice": found.choice,
        "residual": listed([found.residual], 4)[0],
        "warnings": list(found.warnings),
        "points": result.scan.done,
        "source_z": result.options.source_z_m * 1e3,
        "ground": result.options.ground_z_m is not None,
        "places": listed(places_m[strongest_last, :2] * 1e3, 3),
        "levels": listed(20 * np.log10(np.maximum(total[strongest_last] / (total.max() or 1), 1e-9))),
        "sources": [
            listed([one.x_m * 1e3, one.y_m * 1e3, one.level_db, np.nan if one.phase_deg is None else one.phase_deg])
            for one in found.sources
        ],
    }

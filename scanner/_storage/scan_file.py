"""A scan as an HDF5 file. docs/file-formats.md describes the layout."""

import json
from pathlib import Path

import h5py
import numpy as np

from scanner._scan import FLAG_NAMES, PairReadings, RawReadings, Scan, TieReadings
from scanner._storage.hdf5 import SCAN, get, has, put, put_dimension, reading, writing

_READINGS = ("point", "frequency_hz")
_POSITIONS = ("point", "axis")
_RAW = {
    "reached_m": (_POSITIONS, "m"),
    "times_s": (("point",), "seconds since 1970-01-01"),
    "faults": (("point",), ""),
    "probe_v": (_READINGS, "V"),
    "reference_v": (_READINGS, "V"),
    "field_per_volt": (("frequency_hz",), ""),
    "probe_power_v2": (_READINGS, "V2"),
    "ref_reached_m": (_POSITIONS, "m"),
    "ref_field_per_volt": (("frequency_hz",), ""),
}
_PAIRS = {
    "ref_points_m": (_POSITIONS, "m"),
    "ref_components": (("point",), ""),
    "cross": (_READINGS, "field2"),
    "power": (_READINGS, "field2"),
    "ref_power": (_READINGS, "field2"),
}
_SWITCHES = ("complete", "calibrated", "has_phase")


def write_scan_file(path: Path, scan: Scan) -> None:
    with writing(path, SCAN) as file:
        put_scan(file, scan)


def read_scan_file(path: Path) -> Scan:
    with reading(path, SCAN) as file:
        return get_scan(file)


def put_scan(group: h5py.Group, scan: Scan) -> None:
    group.attrs.update(name=scan.name, probe_length_m=scan.probe_length_m, record=json.dumps(dict(scan.record)))
    group.attrs.update({name: int(getattr(scan, name)) for name in _SWITCHES})
    put_dimension(group, "point", np.arange(scan.total))
    put_dimension(group, "frequency_hz", scan.frequencies_hz, "Hz")
    put_dimension(group, "axis", list("xyz"))
    put(group, "points_m", scan.points_m, _POSITIONS, "m")
    put(group, "components", scan.components, ("point",))
    field_units = sorted({"V/m" if name[0] == "E" else "A/m" for name in np.unique(scan.components)})
    put(group, "field", scan.field, _READINGS, " or ".join(field_units) if scan.calibrated else "uncalibrated")
    put(group, "flags", scan.flags, _READINGS)
    group["flags"].attrs.update(
        flag_masks=np.array(list(FLAG_NAMES), np.uint8), flag_meanings=" ".join(FLAG_NAMES.values())
    )
    if scan.background is not None:
        put(group, "background", scan.background, _READINGS, "field")
    if scan.raw and scan.raw.ties:
        _put_ties(group, scan.raw.ties)
    for part, layout in ((scan.raw, _RAW), (scan.pairs, _PAIRS)):
        for name, (dimensions, units) in layout.items():
            if (values := getattr(part, name, None)) is not None:
                put(group, name, values, dimensions, units)


def _put_ties(group: h5py.Group, ties: TieReadings) -> None:
    dimensions = ("visit", "tie", "read", "frequency_hz")
    for name, size in zip(dimensions[:3], ties.ratios.shape, strict=False):
        put_dimension(group, name, np.arange(size))
    put(group, "tie_points", ties.points, dimensions[:2])
    put(group, "tie_times_s", ties.times_s, dimensions[:1], _RAW["times_s"][1])
    put(group, "tie_after_break", ties.after_break.astype(np.uint8), dimensions[:1])
    put(group, "tie_ratios", ties.ratios, dimensions)


def _get_raw(group: h5py.Group) -> RawReadings:
    ties = None
    if "tie_points" in group:
        columns = {name: get(group, f"tie_{name}") for name in ("points", "times_s", "ratios")}
        ties = TieReadings(**columns, after_break=get(group, "tie_after_break").astype(bool))
    return RawReadings(**{name: get(group, name) for name in _RAW if has(group, name)}, ties=ties)


def get_scan(group: h5py.Group) -> Scan:
    return Scan(
        name=str(group.attrs["name"]),
        frequencies_hz=get(group, "frequency_hz"),
        points_m=get(group, "points_m"),
        components=get(group, "components"),
        field=get(group, "field"),
        flags=get(group, "flags"),
        probe_length_m=float(group.attrs["probe_length_m"]),
        raw=_get_raw(group) if "times_s" in group else None,
        pairs=PairReadings(**{name: get(group, name) for name in _PAIRS}) if "power" in group else None,
        background=get(group, "background") if "background" in group else None,
        record=json.loads(group.attrs["record"]),
        **{name: bool(group.attrs[name]) for name in _SWITCHES},
    )

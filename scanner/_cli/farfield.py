"""The command for far-field patterns and emission."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import scanner
from scanner._cli.output import (
    AsJson,
    Force,
    option_value,
    option_values,
    optional_value,
    show,
    show_json,
    tell,
    text_option,
)
from scanner._errors import InputError
from scanner._units import DECIBELS, FREQUENCY, LENGTH, Dimension, hertz

_DEGREES = Dimension("angle", "90 deg", {"deg": 1, "rad": 57.29577951308232})


def farfield(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A result; for a pattern, also a planar scan or table.")],
    out: Annotated[Path | None, text_option("FILE.png", "A picture (.png, .svg, .pdf) or a table (.csv).")] = None,
    frequency: Annotated[str | None, text_option("F", "[default: the strongest; for emission, all]")] = None,
    cut: Annotated[list[str] | None, text_option("PHI", "A cut, in degrees. [default: E- and H-plane]")] = None,
    reference: Annotated[str | None, text_option("ANGLE", "Co-polar direction: x, y, or degrees from x.")] = None,
    probe: Annotated[
        str | None, text_option("PROBE", "Of a scan: dipole:15mm, loop:5mm or waveguide:22.86mm,10.16mm.")
    ] = None,
    source_z: Annotated[str | None, text_option("Z", "Of a scan: the antenna's height. [default: 0]")] = None,
    distance: Annotated[str | None, text_option("D", "Estimate the emission at this distance, such as 3m.")] = None,
    ground: Annotated[bool, typer.Option("--ground", help="Over a ground plane, with turntable and mast.")] = False,
    limit: Annotated[str | None, text_option("L", "cispr32-a, cispr32-b, fcc15-a, fcc15-b or a table.")] = None,
    table_height: Annotated[str | None, text_option("H", "With --ground. [default: 0.8m]")] = None,
    heights: Annotated[str | None, text_option("LOW,HIGH", "Of the antenna, with --ground. [default: 1m,4m]")] = None,
    up: Annotated[
        str | None, text_option("AXIS", "With --ground: the scan's axis that points up. [default: z]")
    ] = None,
    mute_source: Annotated[list[int] | None, text_option("N", "Remove this source; may be repeated.")] = None,
    mute_trace: Annotated[list[str] | None, text_option("NAME", "Remove this trace; may be repeated.")] = None,
    mute_region: Annotated[list[str] | None, text_option("X0,X1,Y0,Y1", "Remove the currents in here.")] = None,
    mute_by: Annotated[str | None, text_option("DB", "Make them this much weaker instead, such as 10dB.")] = None,
    save_muted: Annotated[Path | None, text_option("RESULT.h5", "Write the muted result, for predict.")] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Show the radiation pattern, or with --distance a pre-compliance estimate of the emission."""
    from scanner._exchange import HDF5_SUFFIXES, check_target
    from scanner._farfield import Emission, FarField, emission, far_field, mute
    from scanner._farfield.files import SUFFIXES, write
    from scanner._storage.hdf5 import is_result

    muting = bool(mute_source or mute_trace or mute_region)
    if distance is None:
        _refuse({"--ground": ground, "--limit": limit}, "is for emission. Add --distance, such as 3m.")
    else:
        pattern_options = {"--cut": cut, "--reference": reference, "--probe": probe, "--source-z": source_z}
        _refuse(pattern_options, "is for patterns. Leave it out, or leave --distance out.")
    if not ground:
        _refuse({"--table-height": table_height, "--heights": heights, "--up": up}, "needs a floor. Add --ground.")
    if not muting:
        _refuse({"--mute-by": mute_by, "--save-muted": save_muted}, "needs --mute-source, -trace or -region. Add one.")
    frequency_hz = optional_value("--frequency", frequency, FREQUENCY)
    for path, suffixes in ((out, SUFFIXES), (save_muted, HDF5_SUFFIXES)):
        if path:
            check_target(path, suffixes, force, (file, Path(limit or file)))
    data = scanned = scanner.open_result(file) if is_result(file) else scanner.open_scan(file)
    if (muting or distance is not None) and not isinstance(data, scanner.Result):
        raise InputError(f"{file} is a scan, and this needs its sources. Run nfscan reconstruct, and give its result.")
    if muting and isinstance(data, scanner.Result):
        data = mute(
            data,
            sources=mute_source or (),
            traces=mute_trace or (),
            regions_m=[option_values("--mute-region", text, 4, "0,20mm,-5mm,5mm") for text in mute_region or ()],
            by_db=optional_value("--mute-by", mute_by, DECIBELS),
        )
    found: FarField | Emission
    before = None
    if distance is not None and isinstance(data, scanner.Result) and isinstance(scanned, scanner.Result):
        site: dict[str, Any] = {"ground": ground, "limit": limit, "frequency_hz": frequency_hz}
        site |= {"distance_m": option_value("--distance", distance, LENGTH), "up": (up or "z").lower()}
        if table_height is not None:
            site["table_m"] = option_value("--table-height", table_height, LENGTH)
        if heights is not None:
            site["heights_m"] = tuple(option_values("--heights", heights, 2, "1m,4m"))
        found, before = emission(data, **site), emission(scanned, **site) if muting else None
    else:
        reference = reference and {"x": "0", "y": "90"}.get(reference.lower(), reference)
        found = far_field(
            data,
            frequency_hz,
            reference_deg=optional_value("--reference", reference, _DEGREES),
            cuts_deg=[option_value("--cut", text, _DEGREES) for text in cut or ()],
            probe=probe,
            source_z_m=optional_value("--source-z", source_z, LENGTH),
        )
        count = len((data.scan if isinstance(data, scanner.Result) else data).frequencies_hz)
        if frequency_hz is None and count > 1:
            tell(f"This is the strongest of {count} frequencies. --frequency chooses another.")
    if out:
        write(found, out, force=force)
    if save_muted:
        scanner.save(data, save_muted, force=force)
    if as_json:
        show_json(found.summary() | ({"unmuted": before.summary()} if before else {}))
        return
    show(str(found))
    if before and isinstance(found, Emission):
        for old, new in zip(before.lines, found.lines, strict=True):
            show(f"Muting at {hertz(old.frequency_hz)}: {old.level_dbuv_m:.1f} to {new.level_dbuv_m:.1f} dBuV/m.")
    if out:
        show(f"{'Table' if out.suffix.lower() == '.csv' else 'Picture'}: {out}")
    if save_muted:
        show(f"Muted result: {save_muted}")


def _refuse(options: Mapping[str, object], problem: str) -> None:
    for flag, value in options.items():
        if value not in (None, False, []):
            raise InputError(f"{flag} {problem}")

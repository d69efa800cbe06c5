"""Writing the XML of IEC TR 61967-1-1 in its smallest form: xyz, metres, hertz, one component to a file."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from scanner._errors import InputError
from scanner._files import replacing
from scanner._scan import Scan
from scanner._tables.fields import notes_of


def iec_paths(path: Path, scan: Scan) -> list[Path]:
    """An XML and a data file for each component."""
    stems = _stems(path, scan).values()
    return [path.with_name(stem + suffix) for stem in stems for suffix in (path.suffix, ".dat")]


def write_iec(path: Path, scan: Scan) -> None:
    for name, content in _files(path, scan, path.suffix):
        with replacing(path.with_name(name)) as temporary:
            temporary.write_bytes(content)


def write_nfs(path: Path, scan: Scan) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in _files(path, scan, ".xml"):
            archive.writestr(name, content)


def _stems(path: Path, scan: Scan) -> dict[str, str]:
    if scan.pairs:
        raise InputError("The IEC format has no place for a second probe. Export this scan as .csv, .mat or .npz.")
    if not (components := np.unique(scan.components[(scan.flags == 0).all(axis=1)]).tolist()):
        raise InputError("The IEC format needs points with a good reading at every frequency. Export as .csv.")
    return {name: path.stem if len(components) == 1 else f"{path.stem}-{name}" for name in components}


def _files(path: Path, scan: Scan, suffix: str) -> Iterator[tuple[str, bytes]]:
    for component, stem in _stems(path, scan).items():
        rows = (scan.components == component) & (scan.flags == 0).all(axis=1)
        values = (
            np.ascontiguousarray(scan.field[rows], complex).view(float) if scan.has_phase else abs(scan.field[rows])
        )
        data = io.BytesIO()
        np.savetxt(data, np.column_stack([scan.points_m[rows], values]), "%.12g")
        yield f"{stem}.dat", data.getvalue()
        yield stem + suffix, _xml(scan, component, stem)


def _xml(scan: Scan, component: str, stem: str) -> bytes:
    entries = {
        "Nfs_ver": "1.0",
        "Filename": f"{stem}.xml",
        "File_ver": "1",
        "Source": "nfscan",
        "Notes": "\n".join(notes_of(scan)),
        "Component/Name": scan.name,
        "Probe/Field": component,
        "Data/Coordinates": "xyz",
        "Data/Frequencies/Unit": "Hz",
        "Data/Frequencies/List": " ".join(f"{frequency_hz:.15g}" for frequency_hz in scan.frequencies_hz),
        "Data/Measurement/Unit": ("V/m" if component[0] == "E" else "A/m") if scan.calibrated else "V",
        **{f"Data/Measurement/Unit_{axis}": "m" for axis in "xyz"},
        "Data/Measurement/Format": "ri" if scan.has_phase else "",
        "Data/Measurement/Data_files": f"{stem}.dat",
    }
    root = ElementTree.Element("EmissionScan")
    for where, text in entries.items():
        if text:
            element = root
            for tag in where.split("/"):
                inner = element.find(tag)
                element = ElementTree.SubElement(element, tag) if inner is None else inner
            element.text = re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)  # XML cannot hold these
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"

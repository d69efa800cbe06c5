"""The copper of a KiCad layout, versions 6 to 9. A point is x + jy in metres, with KiCad's y pointing down."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from scanner._boards.sexpr import BadValue, Node, damaged, parse, read_layout_text
from scanner._errors import InputError

_OLDEST_VERSION = 20210101  # a date: from the making of KiCad 6
_ARC_STEP_RAD = math.pi / 12
_MOST_LAYERS = 32
_USUAL_PERMITTIVITY = 4.5
_USUAL_LOSS_TANGENT = 0.02
_USUAL_COPPER_MM = 0.035
_UNWANTED = frozenset(
    {"uuid", "tstamp", "effects", "stroke", "model", "pts", "filled_polygon", "embedded_files", "image", "dimension"}
    | {f"{owner}_{shape}" for owner in ("fp", "gr") for shape in ("line", "arc", "circle", "rect", "poly")}
)


@dataclass(frozen=True)
class Ply:
    """A layer of the stack-up."""

    copper: str | None  # its name; None for a dielectric
    thickness_m: float
    permittivity: float = _USUAL_PERMITTIVITY
    loss_tangent: float = _USUAL_LOSS_TANGENT


@dataclass(frozen=True)
class Track:
    points: tuple[complex, ...]
    width_m: float
    layer: str


@dataclass(frozen=True)
class Land:
    """A pad or a via."""

    name: str | None  # such as "U1.3"; None for a via
    centre: complex
    size: complex  # width + j height
    turn: complex  # from its own axes to the board's
    layers: frozenset[str]
    round: bool

    def covers(self, point: complex, margin_m: float = 0.0) -> bool:
        local = (point - self.centre) / self.turn
        if self.round:
            return abs(local) <= self.size.real / 2 + margin_m
        return abs(local.real) <= self.size.real / 2 + margin_m and abs(local.imag) <= self.size.imag / 2 + margin_m


@dataclass
class Net:
    tracks: list[Track] = field(default_factory=list)
    lands: list[Land] = field(default_factory=list)
    zone_layers: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Layout:
    plies: list[Ply]  # from the front to the back
    has_stackup: bool
    nets: dict[str, Net]


def read_layout(path: Path) -> Layout:
    text = read_layout_text(path)
    try:
        root = parse(text, _UNWANTED)
        version = root.first("version").word(1)
        if not (version.isdecimal() and len(version) == 8 and int(version) >= _OLDEST_VERSION):
            raise InputError(f"{path} is not from KiCad 6 or later. Open it in a current KiCad and save it.")
        return _layout(root)
    except BadValue as error:
        raise damaged(path, text, error) from None


def _layout(root: Node) -> Layout:
    coppers = sorted({c.word(1) for c in root.first("layers").children if c.word(1).endswith(".Cu")}, key=_depth)
    if not 2 <= len(coppers) <= _MOST_LAYERS:
        raise BadValue(root.first("layers").offset, f"there are {len(coppers)} copper layers, not 2 to {_MOST_LAYERS}")
    names = {net.word(1): net.word(2) for net in root.all("net")}
    nets: dict[str, Net] = defaultdict(Net, {name: Net() for name in names.values()})

    def net_of(item: Node) -> Net:
        word = item.first("net").word(1)
        return nets[names.get(word, word)]

    for item in root.children:
        match item.word(0):
            case "segment" | "arc":
                start, end, layer = _point(item, "start"), _point(item, "end"), item.first("layer").word(1)
                points = _arc(start, _point(item, "mid"), end) if item.word(0) == "arc" else (start, end)
                # A track may also open the solder mask, and then has a list of layers.
                layers = _copper_layers(item, coppers)
                if len(layers) != 1:
                    raise BadValue(item.offset, f"this track lies on {layer[:40]!r}, which is not a copper layer")
                net_of(item).tracks.append(Track(points, item.number("width") * 1e-3, min(layers)))
            case "via":
                spanned = [coppers.index(layer) for layer in _copper_layers(item, coppers)] or [0, len(coppers) - 1]
                layers = frozenset(coppers[min(spanned) : max(spanned) + 1])
                net_of(item).lands.append(Land(None, _point(item, "at"), item.number("size") * 1e-3, 1, layers, True))
            case "zone":
                net_of(item).zone_layers.update(_copper_layers(item, coppers))
            case "footprint":
                for pad in item.all("pad"):
                    net_of(pad).lands.append(_pad(item, pad, coppers))
    nets.pop("", None)
    plies = _stackup(root.first("setup").first("stackup"), coppers)
    return Layout(plies or _even_stackup(root, coppers), bool(plies), dict(nets))


def _depth(layer: str) -> int:
    """By name, since KiCad 9 numbers the layers anew."""
    digits = layer.removeprefix("In").removesuffix(".Cu")
    return 0 if layer == "F.Cu" else int(digits) if digits.isdecimal() and len(digits) < 3 else 100


def _point(item: Node, name: str) -> complex:
    return complex(item.number(name, 1), item.number(name, 2)) * 1e-3


def _turn(item: Node) -> complex:
    """Angles count anticlockwise on the screen, which is clockwise in x + jy."""
    return cmath.rect(1, -math.radians(item.number("at", 3, default=0)))


def _copper_layers(item: Node, coppers: list[str]) -> frozenset[str]:
    given = {*item.first("layers").words[1:], item.first("layer").word(1)}
    if "F&B.Cu" in given:
        given |= {"F.Cu", "B.Cu"}
    return frozenset(layer for layer in coppers if layer in given or "*.Cu" in given)


def _pad(footprint: Node, pad: Node, coppers: list[str]) -> Land:
    """A pad's place is relative to its footprint, but its angle is not."""
    labels = [*footprint.all("property"), *footprint.all("fp_text")]
    reference = next((label.word(2) for label in labels if label.word(1).lower() == "reference"), "?")
    centre = _point(footprint, "at") + _point(pad, "at") * _turn(footprint)
    layers = _copper_layers(pad, coppers)
    return Land(f"{reference}.{pad.word(1)}", centre, _point(pad, "size"), _turn(pad), layers, pad.word(3) == "circle")


def _arc(start: complex, middle: complex, end: complex) -> tuple[complex, ...]:
    first, second = middle - start, end - start
    cross = (first.conjugate() * second).imag
    if abs(cross) < 1e-4 * abs(second) ** 2 or abs(second) < 1e-7:
        return start, middle, end
    centre = start + (abs(first) ** 2 * second - abs(second) ** 2 * first) / (2j * cross)
    sense = math.copysign(1, cross)
    sweep = (sense * cmath.phase((end - centre) / (start - centre))) % math.tau
    count = math.ceil(sweep / _ARC_STEP_RAD - 1e-3)
    return start, *(centre + (start - centre) * cmath.rect(1, sense * sweep * i / count) for i in range(1, count)), end


def _stackup(stackup: Node, coppers: list[str]) -> list[Ply]:
    """Empty if the file has none that can be used."""
    plies = []
    for layer in stackup.all("layer"):
        if layer.word(1) in coppers:
            plies.append(Ply(layer.word(1), layer.number("thickness", default=_USUAL_COPPER_MM) * 1e-3))
        elif layer.word(1).startswith("dielectric"):
            # Each thickness opens a sublayer.
            sheets: list[Node] = []
            for entry in layer.children:
                if entry.word(0) == "thickness":
                    sheets.append(Node(entry.offset, layer.words))
                if sheets:
                    sheets[-1].children.append(entry)
            plies += [
                Ply(
                    None,
                    sheet.number("thickness") * 1e-3,
                    max(1.0, sheet.number("epsilon_r", default=_USUAL_PERMITTIVITY)),
                    sheet.number("loss_tangent", default=_USUAL_LOSS_TANGENT),
                )
                for sheet in sheets
            ]
    plies = [ply for ply in plies if ply.copper or ply.thickness_m > 0]
    parted = not any(upper.copper and lower.copper for upper, lower in pairwise(plies))
    return plies if parted and [ply.copper for ply in plies if ply.copper] == coppers else []


def _even_stackup(root: Node, coppers: list[str]) -> list[Ply]:
    thickness_mm = root.first("general").number("thickness", default=1.6)
    gap_mm = max((thickness_mm - _USUAL_COPPER_MM * len(coppers)) / (len(coppers) - 1), 0.01)
    return [ply for name in coppers for ply in (Ply(name, _USUAL_COPPER_MM * 1e-3), Ply(None, gap_mm * 1e-3))][:-1]

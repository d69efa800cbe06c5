"""Chosen nets of a KiCad layout as traces in the scan's coordinates."""

import difflib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from recon._traces import Board, Branch, Terminal, Trace, buried_permittivity
from scanner._boards.align import Alignment, placement
from scanner._boards.layout import Layout, Net, Ply, Track, read_layout
from scanner._boards.routing import loose_ends, route
from scanner._errors import InputError
from scanner._units import millimetres

_MOST_TRACKS = 2000  # of one net
_MOST_LANDS = 300
_MOST_NAMES = 12


@dataclass(frozen=True)
class View:
    """How the board lay under the probe."""

    from_below: bool = False  # the probe faced B.Cu
    ground_layer: str | None = None
    top_z_m: float = 0.0  # of the copper that faced the probe


def read_kicad(path: Path, nets: Sequence[str], align: Sequence[Alignment], view: View) -> Board:
    layout = read_layout(path)
    if not nets:
        routed = [name for name, net in layout.nets.items() if net.tracks]
        raise InputError(f"{path}: no net is chosen. Name some with --net. Those with tracks are: {_some(routed)}.")
    names = list(dict.fromkeys(find_net(str(path), list(layout.nets), name) for name in nets))
    place = placement(align, from_below=view.from_below)
    plies = layout.plies[::-1] if view.from_below else layout.plies
    ground, notes = _ground_layer(path, layout, plies, view.ground_layer)
    lines = _lines(plies, ground)
    top_m = max(line.height_m for line, _ in lines.values())
    if not layout.has_stackup:
        notes.append(
            f"{path.name} has no stack-up, so FR-4 is assumed, with the ground plane {millimetres(top_m)} under the "
            "outer copper. Enter the stack-up in KiCad's board setup."
        )
    traces = []
    for name in names:
        net = layout.nets[name]
        if len(net.tracks) > _MOST_TRACKS or len(net.lands) > _MOST_LANDS:
            raise InputError(
                f"{path}: net {name!r} has {len(net.tracks)} tracks and {len(net.lands)} pads and vias, and the limits "
                f"are {_MOST_TRACKS} and {_MOST_LANDS}. Choose signal nets, not supplies."
            )
        try:
            trace = _trace(name, net, lines, place)
        except ValueError as error:
            raise InputError(f"{path}: net {name!r} {error}. Choose signal nets, not supplies.") from None
        if not trace.branches or not trace.terminals:
            raise InputError(
                f"{path}: net {name!r} has no track from a pad or via between the probe and the ground plane on "
                f"{ground}. Leave it out, or set side or ground_layer in a board file."
            )
        traces.append(trace)
    if hidden := [name for name in names if any(track.layer not in lines for track in layout.nets[name].tracks)]:
        notes.append(f"Tracks in or behind the ground plane on {ground} are left out of: {_some(hidden)}.")
    if poured := [name for name in names if layout.nets[name].zone_layers & lines.keys()]:
        notes.append(f"The current in copper zones is left out of: {_some(poured)}.")
    return Board(tuple(traces), view.top_z_m - top_m, tuple(notes))


def find_net(where: str, known: Sequence[str], name: str) -> str:
    """By its full name, or by the part after the sheet's path if that is unique."""
    if name in known:
        return name
    shown = {net: net.replace("{slash}", "/") for net in known}
    matches = [net for net in known if shown[net] == name or shown[net].endswith("/" + name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{where}: {name!r} fits several nets: {_some(matches)}. Give the full name.")
    by_lower = {net.lower(): net for net in known}
    close = [by_lower[net] for net in difflib.get_close_matches(name.lower()[:200], by_lower, n=3)]
    mend = f"Did you mean {' or '.join(close)}?" if close else f"Choose from: {_some(known)}."
    raise InputError(f"{where}: there is no net {name!r}. {mend}")


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return (", ".join(sorted(names)[:_MOST_NAMES]) or "none") + more


def _ground_layer(path: Path, layout: Layout, plies: list[Ply], given: str | None) -> tuple[str, list[str]]:
    """Unless given, the first layer with a zone under the one that faces the probe."""
    under = [ply.copper for ply in plies if ply.copper][1:]
    if given is not None:
        if given not in under:
            raise InputError(f"{path}: {given!r} cannot be the ground layer. Choose from {', '.join(under)}.")
        return given, []
    poured = {layer for net in layout.nets.values() for layer in net.zone_layers}
    if found := next((layer for layer in under if layer in poured), None):
        return found, []
    return under[0], [f"{path.name} has no zone under its outer copper. {under[0]} is taken as a solid ground plane."]


def _lines(plies: list[Ply], ground: str) -> dict[str, tuple[Branch, float]]:
    """For each layer above the ground plane, a branch without path or width, and the depth at which it is buried."""
    coppers = [ply.copper for ply in plies]
    above = plies[next(i for i, name in enumerate(coppers) if name) : coppers.index(ground)]
    lines = {}
    for index, ply in enumerate(above):
        if ply.copper:
            sheets = [sheet for sheet in above[index + 1 :] if not sheet.copper]
            sheets_m = sum(sheet.thickness_m for sheet in sheets)
            line = Branch(
                (),
                sum(lower.thickness_m for lower in above[index + 1 :]),
                thickness_m=ply.thickness_m,
                permittivity=max(1.0, sheets_m / sum(s.thickness_m / s.permittivity for s in sheets)),  # in series
                loss_tangent=sum(sheet.thickness_m * sheet.loss_tangent for sheet in sheets) / sheets_m,
            )
            lines[ply.copper] = (line, sum(upper.thickness_m for upper in above[1:index]))
    return lines


def _trace(
    name: str, net: Net, lines: dict[str, tuple[Branch, float]], place: Callable[[complex], tuple[float, float]]
) -> Trace:
    tracks, lands = route([track for track in net.tracks if track.layer in lines], net.lands)
    hidden = [(end, t.layer) for t in net.tracks if t.layer not in lines for end in (t.points[0], t.points[-1])]
    hidden += [(land.centre, layer) for land in net.lands if land.name for layer in land.layers - lines.keys()]
    # The current leaves through pads, and through vias and loose ends that lead to copper which is not modelled.
    exits: dict[complex, str] = {}
    for land, point in lands:
        leads_on = land.layers & net.zone_layers or any(layer in land.layers and land.covers(p) for p, layer in hidden)
        if land.name or leads_on:
            exits.setdefault(point, land.name or "via")
    if net.zone_layers & lines.keys():
        loose = loose_ends(tracks, {point for _, point in lands})
        exits.update({point: "zone" for point, layer in loose if layer in net.zone_layers})
    terminals, counts, seen = [], Counter(exits.values()), Counter[str]()
    for point, label in exits.items():
        seen[label] += 1
        terminals.append(Terminal(f"{label} {seen[label]}" if counts[label] > 1 else label, place(point)))
    return Trace(name, tuple(_branch(track, *lines[track.layer], place) for track in tracks), tuple(terminals))


def _branch(track: Track, line: Branch, cover_m: float, place: Callable[[complex], tuple[float, float]]) -> Branch:
    branch = replace(line, path_m=tuple(map(place, track.points)), width_m=track.width_m)
    if cover_m and track.width_m > 0:
        return replace(branch, effective_permittivity=buried_permittivity(branch, cover_m))
    return branch

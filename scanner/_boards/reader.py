"""From a board file or a KiCad layout to a checked Board."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from recon import ReconstructionError
from recon._traces import JOINED_M, Board, Branch, Terminal, Trace, check_board, nearest_on_path
from scanner._boards.align import Alignment
from scanner._boards.kicad import View, find_net, read_kicad
from scanner._boards.schema import BoardFile, BranchKeys, Generator, KicadKeys, Line, Load, NetKeys, TraceKeys
from scanner._errors import InputError
from scanner._files import PathLike
from scanner._settings.reader import Document
from scanner._units import millimetres, place

_MOST_BRANCHES = 299


def read_board(path: PathLike, *, nets: Sequence[str] = (), align: Sequence[Alignment] = ()) -> Board:
    """Read a board file, or nets of a .kicad_pcb. `nets` and `align` replace those in a board file's [kicad].

    Of a board file without [kicad], `nets` chooses among the traces.
    """
    path = Path(path)
    if path.suffix.lower() in (".kicad_pro", ".kicad_sch"):
        raise InputError(f"{path} is not KiCad's layout. Name {path.with_suffix('.kicad_pcb').name}.")
    if path.suffix.lower() == ".kicad_pcb":
        board = read_kicad(path, nets, align, View())
    else:
        board = _read_file(Document.read(path), nets, align)
    try:
        check_board(board)
    except ReconstructionError as error:
        raise InputError(f"{path}: {error}") from None
    return board


def _read_file(document: Document, nets: Sequence[str], align: Sequence[Alignment]) -> Board:
    keys = document.validate(BoardFile, None)
    drawn = tuple(_trace(document, f"trace[{number}]", trace) for number, trace in enumerate(keys.trace, 1))
    if keys.kicad is not None:
        if keys.ground_z_m is not None:
            raise document.mistake("ground_z_m", "KiCad's stack-up sets this. Remove it, and set kicad.top_z_m.")
        board = _from_kicad(document, keys.kicad, keys.net, nets, align)
        return replace(board, traces=board.traces + drawn)
    if keys.net:
        raise document.mistake("net", "Nets belong to a KiCad layout. Add [kicad] with its file, or write [[trace]].")
    if not drawn:
        raise document.mistake("trace", "This is missing. Add a [[trace]], or [kicad] with a layout's file.")
    if align:
        raise InputError(f"{document.path} is in the scan's coordinates already. Leave out --align.")
    chosen = {find_net(str(document.path), [trace.name for trace in drawn], name) for name in nets}
    return Board(tuple(trace for trace in drawn if not chosen or trace.name in chosen), keys.ground_z_m or 0.0)


def _trace(document: Document, key: str, keys: TraceKeys) -> Trace:
    if len(keys.branch) > _MOST_BRANCHES:
        raise document.mistake(f"{key}.branch", f"The limit is {_MOST_BRANCHES} branches. Leave some out.")
    parts = {key: keys, **{f"{key}.branch[{number}]": part for number, part in enumerate(keys.branch, 1)}}
    branches = [_branch(keys, part) for part in parts.values()]
    terminals = [_source(document, key, Terminal("start", keys.path_m[0]), keys, keys.tolerance)]
    for number, (part_key, part) in enumerate(parts.items()):
        gap_m = min((nearest_on_path(b.path_m, part.path_m[0])[1] for b in branches[:number]), default=0)
        if gap_m > JOINED_M:
            raise document.mistake(
                f"{part_key}.path_m",
                f"This branch of trace {keys.name!r} starts at {place(part.path_m[0])}, {millimetres(gap_m)} away from "
                "it. Start it on the trace or on an earlier branch.",
            )
        tolerance = keys.tolerance if part.tolerance is None else part.tolerance
        end = _load(
            document, part_key, Terminal(f"branch {number}" if number else "end", part.path_m[-1]), part, tolerance
        )
        others = branches[:number] + branches[number + 1 :]
        goes_on = any(nearest_on_path(other.path_m, part.path_m[-1])[1] <= JOINED_M for other in others)
        if end is not None and (not goes_on or end.impedance_ohms(1.0) is not None):
            terminals.append(end)
    return Trace(keys.name, tuple(branches), tuple(terminals), keys.max_volts, keys.max_amps)


def _branch(trace: TraceKeys, part: BranchKeys) -> Branch:
    """A branch is the same kind of line as its trace, but for what it says."""
    inherited, own = (keys.model_dump(include=set(Line.model_fields), exclude_none=True) for keys in (trace, part))
    if own.keys() & {"radius_m", "width_m"}:
        for key in ("radius_m", "width_m", "z0_ohms", "effective_permittivity"):
            inherited.pop(key, None)
    return Branch(part.path_m, **(inherited | own))


def _load(document: Document, key: str, terminal: Terminal, keys: Load, tolerance: float | None) -> Terminal | None:
    """None for an open end."""
    ohms, farads, henries = keys.load_ohms, keys.load_farads, keys.load_henries
    if not isinstance(ohms, str):
        return replace(terminal, ohms=ohms, farads=farads, henries=henries, tolerance=tolerance or 0.0)
    if farads is not None or henries is not None:
        raise document.mistake(
            f"{key}.load_ohms", 'An "open" end has no capacitor or inductor. Remove one or the other.'
        )
    return None


def _source(document: Document, key: str, terminal: Terminal, keys: Generator, tolerance: float | None) -> Terminal:
    if keys.source_volts is not None and keys.source_ohms is None:
        raise document.mistake(f"{key}.source_ohms", "source_volts needs this. Add it; 0 is an ideal source.")
    if keys.source_phase is not None and keys.source_volts is None:
        raise document.mistake(f"{key}.source_volts", "source_phase needs this. Add it, or remove the phase.")
    if keys.source_ohms is None:
        return terminal
    return replace(
        terminal,
        ohms=keys.source_ohms,
        volts=keys.source_volts,
        phase_rad=keys.source_phase,
        tolerance=tolerance or 0.0,
    )


def _from_kicad(
    document: Document, keys: KicadKeys, known: Sequence[NetKeys], nets: Sequence[str], align: Sequence[Alignment]
) -> Board:
    view = View(keys.side == "bottom", keys.ground_layer, keys.top_z_m)
    try:
        board = read_kicad(keys.file, nets or [*keys.nets, *(net.name for net in known)], align or keys.align, view)
    except InputError as error:
        raise document.mistake("kicad", str(error)) from None
    traces, described = {trace.name: trace for trace in board.traces}, set()
    for number, net in enumerate(known, 1):
        try:
            name = find_net(str(document.path), list(traces), net.name)
        except InputError:  # --net chose others
            continue
        if name in described:
            raise document.mistake(f"net[{number}].name", f"Net {net.name!r} stands twice. Keep one.")
        described.add(name)
        traces[name] = _terminated(document, f"net[{number}]", traces[name], net)
    return replace(board, traces=tuple(traces.values()))


def _terminated(document: Document, net_key: str, trace: Trace, net: NetKeys) -> Trace:
    unknown = {terminal.name: terminal for terminal in trace.terminals}
    given: dict[str, Terminal | None] = {}
    for number, pad in enumerate(net.pad, 1):
        key = f"{net_key}.pad[{number}]"
        if pad.name in given:
            raise document.mistake(f"{key}.name", f"Pad {pad.name} stands twice. Keep one.")
        if pad.name not in unknown:
            raise document.mistake(
                f"{key}.name", f"Net {trace.name!r} has no pad {pad.name!r}. Choose from {', '.join(unknown)}."
            )
        source = _source(document, key, unknown[pad.name], pad, pad.tolerance)
        load = _load(document, key, unknown[pad.name], pad, pad.tolerance)
        if pad.source_ohms is not None and (load is None or load.impedance_ohms(1.0) is not None):
            raise document.mistake(key, f"Pad {pad.name} is both a source and a load. Keep the keys of one.")
        given[pad.name] = load if pad.source_ohms is None else source
    terminals = tuple(terminal for terminal in (unknown | given).values() if terminal is not None)
    return replace(trace, terminals=terminals, max_volts=net.max_volts, max_amps=net.max_amps)

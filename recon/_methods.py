"""Which method takes which data and options, and the one entrance to them all."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Literal

from recon._model import Reconstruction
from recon._options import check_options
from recon._types import Options, Pairs, ReconstructionError, Samples

if TYPE_CHECKING:
    from recon._surface import Mesh
    from recon._traces import Board


@dataclass(frozen=True)
class _Method:
    takes: tuple[str, ...]  # kinds of data
    options: tuple[str, ...]


_DATA = {"phase": "readings with phase", "magnitudes": "magnitudes only", "pairs": "dual-probe captures"}
_GRID = ("source_z_m", "ground_z_m", "source_step_m", "currents")
_METHODS = {
    "fourier": _Method(("phase",), (*_GRID, "regularisation")),
    "least-squares": _Method(("phase",), _GRID),
    "tikhonov": _Method(("phase",), (*_GRID, "regularisation")),
    "eigenmode": _Method(("phase",), (*_GRID, "threshold_db", "modes")),
    "spm": _Method(("phase",), (*_GRID, "variant", "source_box_m", "selections")),
    "phaseless": _Method(("magnitudes",), (*_GRID, "starts")),
    "coherence": _Method(("pairs",), (*_GRID, "regularisation", "rank", "variant", "source_box_m")),
    "traces": _Method(("phase", "magnitudes"), ("variant", "starts", "stopping")),
    "surface": _Method(("phase", "magnitudes"), ("currents", "variant", "starts", "ground_z_m")),
}
_ON_A_GRID = ("fourier", "least-squares", "tikhonov", "eigenmode")
METHODS = ("auto", *_METHODS)
_HOW_TO_GIVE = {
    "board": "Give a board file or a KiCad layout (--board).",
    "mesh": "Give a mesh file, or the size of a plate or a box around the device (--mesh, --plate, --box).",
}


def reconstruct(
    samples: Samples | Pairs,
    method: str = "auto",
    options: Options = Options(),  # noqa: B008 - it is frozen
    *,
    board: "Board | None" = None,
    mesh: "Mesh | None" = None,
) -> Reconstruction:
    """Find the currents that explain the samples, by one of METHODS. traces needs a `board`, and surface a `mesh`.

    The result does not depend on the order of the rows, and follows their scale and global phase. Samples or options
    that cannot give a result raise ReconstructionError.
    """
    data: Literal["phase", "magnitudes", "pairs"] = (
        "pairs" if isinstance(samples, Pairs) else "phase" if samples.has_phase else "magnitudes"
    )
    method = check_method(method, data, options, has_board=board is not None, has_mesh=mesh is not None)
    if isinstance(samples, Pairs):
        from recon._coherence import reconstruct_coherence

        return reconstruct_coherence(samples, options)
    if mesh is not None:
        from recon._surface import reconstruct_surface

        return reconstruct_surface(samples, mesh, options)
    if board is not None:
        from recon._traces import reconstruct_traces

        return reconstruct_traces(samples, board, options)
    if method == "spm":
        from recon._spm import reconstruct_spm

        return reconstruct_spm(samples, options)
    if method == "phaseless":
        from recon._phaseless import reconstruct_phaseless

        return reconstruct_phaseless(samples, options)
    from recon._reconstruct import reconstruct as reconstruct_on_a_grid

    return reconstruct_on_a_grid(samples, method, options)


def check_method(
    method: str,
    data: Literal["phase", "magnitudes", "pairs"],
    options: Options,
    *,
    has_board: bool = False,
    has_mesh: bool = False,
) -> str:
    """Refuse a method that does not suit the kind of data or the options, before there is any data.

    Returns the method, with "auto" resolved where the kind of data or of geometry decides it.
    """
    if method == "auto":
        method = (
            "traces"
            if has_board
            else "surface"
            if has_mesh
            else {"pairs": "coherence", "magnitudes": "phaseless"}.get(data, "auto")
        )
    if method not in METHODS:
        raise ReconstructionError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    meant = [_METHODS[name] for name in (_ON_A_GRID if method == "auto" else (method,))]
    if data not in meant[0].takes:
        others = ["auto", *(name for name, other in _METHODS.items() if data in other.takes)]
        raise ReconstructionError(
            f"The method {method} needs {' or '.join(map(_DATA.__getitem__, meant[0].takes))}, "
            f"and the scan has {_DATA[data]}. "
            f"These methods would work: {', '.join(others)}."
        )
    for user, geometry, given in (("traces", "board", has_board), ("surface", "mesh", has_mesh)):
        if given and method != user:
            raise ReconstructionError(f"The method {method} does not use a {geometry}. Leave it out, or use {user}.")
        if method == user and not given:
            raise ReconstructionError(f"The method {user} needs a {geometry}. {_HOW_TO_GIVE[geometry]}")
    if method in ("spm", "phaseless"):
        check_options(options)
    for option in fields(options):
        if getattr(options, option.name) != option.default and not any(option.name in one.options for one in meant):
            users = " or ".join(name for name, other in _METHODS.items() if option.name in other.options)
            name = option.name.removesuffix("_m").removesuffix("_db").replace("_", " ")
            raise ReconstructionError(
                f"The method {method} does not use the setting {name}. Leave it out, or use the method {users}."
            )
    return method

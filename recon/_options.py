"""Checks of the values of the options that the methods on a source grid share."""

import math
from numbers import Integral

from recon._types import Options, ReconstructionError


def check_options(options: Options) -> None:
    for plane, z_m in (("source", options.source_z_m), ("ground", options.ground_z_m)):
        if z_m is not None and not math.isfinite(z_m):
            raise ReconstructionError(f"The {plane} plane is at z = {z_m}. Give a finite height.")
    if options.source_step_m is not None and not 0 < options.source_step_m < math.inf:
        raise ReconstructionError(f"The source step is {options.source_step_m * 1e3:g} mm. Give a length above zero.")
    if options.currents == "both":
        raise ReconstructionError("Only the method surface takes both kinds of currents. Choose electric or magnetic.")
    if options.currents not in (None, "electric", "magnetic"):
        raise ReconstructionError(f"There are no {options.currents!r} currents. Choose electric or magnetic.")
    if options.regularisation is not None and not 0 < options.regularisation <= 1:
        raise ReconstructionError(
            f"The regularisation is {options.regularisation:g}. It is a share of the largest singular value: give one "
            "above 0 and up to 1, such as 0.03. For none, use the method least-squares."
        )
    if options.threshold_db is not None and not -math.inf < options.threshold_db <= 0:
        raise ReconstructionError(
            f"The threshold is {options.threshold_db:g} dB. It counts from the strongest element: give a finite level "
            "of 0 dB or less, such as -15."
        )
    if options.modes is not None and not (isinstance(options.modes, Integral) and options.modes >= 1):
        raise ReconstructionError(f"The number of modes is {options.modes}. Give a whole number, 1 or more.")
    if options.regularisation is not None and (options.threshold_db is not None or options.modes is not None):
        other = "a number of modes" if options.threshold_db is None else "a threshold"
        raise ReconstructionError(f"No method uses both a regularisation and {other}. Leave one of them out.")

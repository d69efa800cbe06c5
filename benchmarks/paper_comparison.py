"""Prints our eps and kappa beside the published ones, with the error of the field predicted on a higher plane.

The published figures are those of Fig. 6 and 7 in Mochiki, Konno and Chen, "Estimation of Equivalent Current
Distribution Using Fourier Transform and Eigenmode Currents".
"""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from recon import reconstruct
from tests.recon.support import error, read_case

# eps, kappa, elements, modes
PUBLISHED = {
    "dipoles": {
        "least-squares": (0.79, 7950, 441, None),
        "fourier": (0.43, None, 441, None),
        "eigenmode": (0.29, 25.6, 146, 7),
    },
    "loops": {
        "least-squares": (0.16, 582.4, 441, None),
        "fourier": (0.26, None, 441, None),
        "eigenmode": (0.24, 37, 96, 7),
    },
}
FORMATS = {"eps": ".2f", "kappa": ".1f", "elements": ".0f", "modes": ".0f"}


def main() -> None:
    print("| Case | Method | eps (paper) | kappa (paper) | Elements (paper) | L (paper) | Prediction error | Time |")
    print("|---" * 8 + "|")
    for name, published in PUBLISHED.items():
        scan, truth, _ = read_case(name)
        for method in ("least-squares", "fourier", "tikhonov", "eigenmode"):
            start = time.perf_counter()
            result = reconstruct(scan, method)
            seconds = time.perf_counter() - start
            cells = [
                (format(result.figures[key], style) if key in result.figures else "-")
                + (f" ({paper})" if paper else "")
                for (key, style), paper in zip(FORMATS.items(), published.get(method, [None] * 4), strict=True)
            ]
            prediction = error(result.model.field(truth.probes), truth.values)
            print(f"| {name} | {method} | {' | '.join(cells)} | {prediction:.3f} | {seconds:.1f} s |")


if __name__ == "__main__":
    main()

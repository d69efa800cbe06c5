"""Runs the default reconstruction on varied devices and scans, and prints how well it does on each.

With --large, it times large scans of two dipoles instead.
"""

import argparse
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from recon import METHODS, ReconstructionError, reconstruct
from tests.recon.scenes import SCENES, antennas, dipole
from tests.recon.support import error, plane, worst_miss_m

PAIR = [dipole(-0.33, 0.27), dipole(0.41, -0.22, volts=1j)]
LARGE = {
    f"{count} x {count} at {step} wavelength, {components}": antennas(
        2e9, PAIR, plane(count, step, 0.1), components, 30
    )
    for count, step, components in [(41, 0.05, "Ex Ey"), (41, 0.1, "Ex Ey"), (101, 0.02, "Ey"), (201, 0.1, "Ey")]
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--large", action="store_true")
    arguments = parser.parse_args()
    print("| Scene | Method | Prediction error | Sources found | Worst miss / height | Time |")
    print("|---" * 6 + "|")
    for name, scene in (LARGE if arguments.large else SCENES).items():
        scan, truth = scene.scan(), scene.truth()
        start = time.process_time()
        try:
            result = reconstruct(scan, arguments.method, scene.options)
        except ReconstructionError:
            print(f"| {name} | refused | | | | |")
            continue
        seconds = time.process_time() - start
        print(
            f"| {name} | {result.method} | {error(result.model.field(truth.probes), truth.values):.3f} "
            f"| {len(result.sources)} of {len(scene.parts)} "
            f"| {worst_miss_m(result.sources, scene.centres_m) / scene.height_m:.2f} | {seconds:.1f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()

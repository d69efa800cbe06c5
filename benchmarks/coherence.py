"""Captures and errors of the coherence method, and the studies of Nishina and Chen. See docs/coherence.md.

Run it from the project's root: python -m benchmarks.coherence
"""

import numpy as np

from recon import Options, Pairs, ReconstructionError, SourceModel
from recon._coherence import estimate_coherence, reconstruct_coherence
from tests.recon import test_coherence_support as made
from tests.recon.support import error
from tests.recon.test_coherence_support import WAVELENGTH_M, Rig, paper_grid, rig_over

PAPER = made.dipoles(np.array([(-0.4, 0.4, 0), (0.2, -0.2, 0)]) * WAVELENGTH_M, length_m=WAVELENGTH_M / 2)
RECORD_S, SAMPLES = 1e-6, 100  # the paper's simulation
ABOVE = paper_grid(15, 1.2)


def heading(title: str) -> None:
    print(f"\n| {title} | Captures | Rank | Matrix error | Sources | Worst miss | Field error |\n" + "|---" * 7 + "|")


def report(label: str, rig: Rig, model: SourceModel) -> None:
    pairs: Pairs = rig.adaptive()[0]
    coherence = estimate_coherence(pairs)
    start = f"| {label} | {len(pairs.cross):,} | {coherence.rank} | {rig.matrix_error(coherence):.1%} |"
    try:
        result = reconstruct_coherence(pairs, Options())
    except ReconstructionError:
        print(start, "refused | | |")
        return
    miss = made.miss_m(result.sources, model.elements.centres_m) / WAVELENGTH_M
    field = error(result.model.magnitude(ABOVE), model.magnitude(ABOVE))
    print(start, f"{len(result.sources)} | {miss:.3f} | {field:.1%} |", flush=True)


def two_tones(height: float, count: int, offset_hz: float) -> Rig:
    """The second dipole radiates at its own frequency, and the solver knows only the carrier."""
    probes = paper_grid(count, height)
    second = SourceModel(PAPER.frequency_hz + offset_hz, PAPER.elements, PAPER.weights)
    fields = np.c_[PAPER.field(probes)[:, 0], second.field(probes)[:, 1]]
    return Rig(probes, fields, samples=SAMPLES, noise_db=20, signals=made.tones(0, offset_hz * RECORD_S))


def main() -> None:
    heading("Noise sources")
    for count in range(1, 11):
        model = made.scattered_dipoles(count, seed=count)
        report(str(count), rig_over(model, paper_grid()), model)
    heading("Distance")
    for height in (0.1, 0.2, 0.3, 0.5, 1.0):
        report(f"{height:g}", two_tones(height, 25, 1e6), PAPER)
    heading("Points")
    for count in (5, 7, 10, 15, 25):
        report(str(count**2), two_tones(0.3, count, 1e6), PAPER)
    heading("Offset")
    for offset_hz in (0.5e6, 1e6, 10e6, 40e6, 90e6):
        report(f"{offset_hz / 1e6:g} MHz", two_tones(0.3, 25, offset_hz), PAPER)


if __name__ == "__main__":
    main()

"""Lines, ambient and clocks, in spectra whose truth is known."""

import numpy as np
import pytest

import scanner
from scanner._report.combs import combs_of
from scanner._spectrum import lines_of

PLACES_M = np.array([(x, y, 2e-3) for x in np.arange(6) * 5e-3 for y in np.arange(5) * 5e-3])


def spectrum(lines_mhz, ambient_mhz=(), bins=601, seed=0, gains=None, width_bins=0.5, background=True):
    """Volts from 30 to 1000 MHz, with noise of 40 dBuV. The device's lines have a hot spot at (10, 15) mm."""
    random, at_mhz = np.random.default_rng(seed), np.linspace(30, 1000, bins)
    hot_spot = 1 / (1 + (np.linalg.norm(PLACES_M[:, :2] - (0.010, 0.015), axis=1) / 4e-3) ** 2)

    def power(centres_mhz, levels):
        offsets = (at_mhz[:, None] - np.array(centres_mhz)) / (at_mhz[1] - at_mhz[0])
        shapes = np.exp(-((np.maximum(np.abs(offsets) - 0.5, 0) / width_bins * 3) ** 2))
        return shapes * np.exp(-((offsets / 3) ** 2)) @ np.square(levels)

    def scan(device):
        squares = random.gamma(20, 1 / 20, (len(PLACES_M), bins)) + power(ambient_mhz, np.full(len(ambient_mhz), 50))
        return scanner.Scan(
            name="board",
            frequencies_hz=at_mhz * 1e6,
            points_m=PLACES_M,
            components=np.full(len(PLACES_M), "Hz"),
            field=1e-4 * np.sqrt(2 * (squares + device)) + 0j,
            flags=np.zeros(squares.shape, np.uint8),
            complete=True,
            calibrated=False,
            has_phase=False,
            record={"unit": "V"},
        )

    on = scan(np.outer(hot_spot**2, power(lines_mhz, np.full(len(lines_mhz), 30) if gains is None else gains)))
    return scanner.subtract_background(on, scan(0)) if background else on


def clocks(scan):
    combs = combs_of(scan, [line for line in lines_of(scan) if not line.ambient])
    return sorted((comb.fundamental_hz / 1e6, sorted(comb.harmonics.values())) for comb in combs)


@pytest.mark.parametrize(("bins", "width_bins"), [(401, 0.5), (1001, 0.5), (1001, 6), (5001, 0.5)])
@pytest.mark.parametrize(
    ("clock_mhz", "numbers"),
    [(48, range(1, 21)), (33.333, range(1, 30, 2)), (125, (2, 3, 5, 6, 7)), (27, (9, 10, 11, 13, 14, 16, 19, 20))],
)
def test_a_clock_is_found_whatever_the_bins_and_the_gaps(clock_mhz, numbers, bins, width_bins):
    scan = spectrum([*(clock_mhz * np.array(numbers)), 982.1], [945], bins, width_bins=width_bins)
    assert clocks(scan) == [(pytest.approx(clock_mhz, rel=2e-3), list(numbers))]


@pytest.mark.parametrize("bins", [1001, 8001])
@pytest.mark.parametrize(("slow", "fast"), [(25, 40), (50, 66.667), (48, 125)])
def test_two_clocks_are_not_taken_for_their_common_divisor(slow, fast, bins):
    lines = {*np.arange(2 * slow, 700, slow), *np.arange(fast, 990, fast)}
    assert [clock for clock, _ in clocks(spectrum(sorted(lines), bins=bins))] == pytest.approx([slow, fast], rel=1e-3)


def test_random_lines_make_no_comb():
    claimed = [
        clocks(spectrum(np.random.default_rng(seed).uniform(35, 995, 3 + seed % 25), seed=seed)) for seed in range(100)
    ]
    assert sum(map(bool, claimed)) <= 1


def test_the_background_tells_ambient_lines_even_when_they_are_the_strongest():
    found = {round(line.frequency_hz / 1e7): line.ambient for line in lines_of(spectrum([200, 500], [100, 800]))}
    assert found == {10: True, 20: False, 50: False, 80: True}


def test_noise_has_no_lines_even_at_a_single_point():
    one = scanner.Scan(
        name="noise",
        frequencies_hz=np.linspace(1e8, 1e9, 2001),
        points_m=PLACES_M[:1],
        components=np.array(["Hz"]),
        field=np.random.default_rng(1).rayleigh(size=(1, 2001)) + 0j,
        flags=np.zeros((1, 2001), np.uint8),
        complete=True,
        has_phase=False,
    )
    assert lines_of(one) == lines_of(spectrum([])) == []

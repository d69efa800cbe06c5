import pytest
from hypothesis import given
from hypothesis import strategies as st

from scanner import _units as units


@pytest.mark.parametrize(
    ("text", "dimension", "value"),
    [
        ("2.45 GHz", units.FREQUENCY, 2.45e9),
        ("2450mhz", units.FREQUENCY, 2.45e9),
        ("2,45 GHz", units.FREQUENCY, 2.45e9),
        ("1e9 Hz", units.FREQUENCY, 1e9),
        ("\u22125\u00a0mm", units.LENGTH, -0.005),
        ("100 \u00b5m", units.LENGTH, 1e-4),
        ("0.1 lambda", units.LENGTH, 0.015),
        ("0.1λ", units.LENGTH, 0.015),
        ("2 in", units.LENGTH, 0.0508),
        (0, units.LENGTH, 0.0),
        ("600 mm/min", units.SPEED, 0.01),
        ("200 mm/s²", units.ACCELERATION, 0.2),
        ("-10 dBm", units.POWER_LEVEL, -10.0),
    ],
)
def test_quantities_as_people_write_them(text, dimension, value):
    assert units.parse(text, dimension, wavelength_m=0.15) == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (5, "no unit"),
        ("5 GHz", "not a unit of length"),
        ("1,000 mm", "decimals or thousands"),
        ("1 000 mm", "not a length"),
        ("nan mm", "not a length"),
        ("1e999 mm", "too large"),
        (True, "not a length"),
        ("0.1 lambda", "needs a frequency"),
    ],
)
def test_doubtful_lengths_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        units.parse(text, units.LENGTH)


@given(st.floats(1, 1e12))
def test_a_printed_frequency_reads_back(frequency_hz):
    assert units.parse(units.hertz(frequency_hz), units.FREQUENCY) == pytest.approx(frequency_hz, rel=1e-9)

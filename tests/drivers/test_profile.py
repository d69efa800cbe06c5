import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import Profile, ProfileError
from drivers._iq_layout import IqLayout
from drivers._profile import spell
from tests.drivers.profiles import profile, table


def test_no_placeholder_claims_to_be_confirmed():
    entries = profile().entries
    assert {entry.confirmed for entry in entries.values() if "PLACEHOLDER" in str(entry.value)} == {False}
    assert [key for key, entry in entries.items() if "U3872" in entry.model] == ["bandwidth.most_hz"]
    assert not any(entry.confirmed for entry in profile("scpi-example").entries.values())


def test_all_problems_are_named_at_once():
    content = table(changes={"data.byte_order": "network", "centre.sett": "CF {hz}"})
    del content["name"], content["range"]["query"]
    content["rate"]["query"] = "RATE?"
    content["samples"]["query"] = {"value": "N?", "confirmed": True, "note": ""}
    content["capture"]["start"] = {"value": "TS"}
    content["colour"] = "red"
    with pytest.raises(ProfileError) as refusal:
        Profile.from_table(content)
    for line in (
        "name: add a line",
        "colour: only the name",
        """data.byte_order: 'network' will not do; choose from "big", "little\"""",
        "centre.sett: there is no such entry; did you mean centre.set?",
        "range.query: it is missing",
        "rate.query: write it as {",
        "samples.query: say what it is confirmed for",
        "samples.query: remove note",
        "capture.start: add confirmed",
    ):
        assert line in str(refusal.value)


@pytest.mark.parametrize(
    ("key", "value", "mend"),
    [
        ("centre.set", "CF {hz.__class__}", "is unknown here"),
        ("centre.set", "CF {hz[0]}", "is unknown here"),
        ("centre.set", "CF {}", "is unknown here"),
        ("centre.set", "CF {hz!r}", "plain format"),
        ("centre.set", "CF {hz:{hz.real}}", "plain format"),
        ("centre.set", "CF {hz:999999999f}", "plain format"),
        ("centre.set", "CF {hz", "pair its braces"),
        ("centre.set", "CF 1GZ", "put {hz} where"),
        ("centre.query", "CF?\nRL?", "one line of ASCII"),
        ("centre.query", "", "cannot be empty"),
        ("identity.pattern", "U38(", "mend the regular expression"),
        ("errors.mask", 0, "sum of the bits"),
        ("data.q_sign", True, "choose from 1, -1"),
        ("data.scale", float("nan"), "finite number above 0"),
        ("data.query", "IQ?", "must hold {channel}"),
        ("generator.off", "", "can be turned on needs it"),
        ("setup.mine", "SI; placeholder_tg on", "turn RF on unasked"),
    ],
)
def test_a_bad_value_names_its_key_and_mend(key, value, mend):
    with pytest.raises(ProfileError) as refusal:
        profile(changes={key: value})
    assert f"{key}: " in str(refusal.value)
    assert mend in str(refusal.value)


@given(
    st.sampled_from(sorted(profile().entries)),
    st.text("{}hz.:!f3 ", max_size=9) | st.floats() | st.integers() | st.lists(st.booleans(), max_size=1),
)
def test_any_value_is_refused_by_its_key_or_can_be_sent(key, value):
    try:
        accepted = profile(changes={key: value})
    except ProfileError as refusal:
        outcome = key in str(refusal) or key == "generator.on"
    else:
        outcome = spell(accepted["centre.set"], {"hz": 1e9, "channel": 1}).isascii() and accepted[key] == value
    assert outcome


def test_values_are_spelt_in_the_unit_and_format_asked_for():
    assert spell("F{channel} {ghz:.3f},{hz},{khz:+.1E} {{x}}", {"hz": 2.45e9, "channel": 2}) == (
        "F2 2.450,2450000000,+2.4E+06 {x}"
    )


@pytest.mark.parametrize(
    ("channels", "interleaving", "order"),
    [  # channel 1 is 1+2j, 3+4j, and channel 2 is 5+6j, 7+8j
        ("consecutive", "IQIQ", "12345678"),
        ("consecutive", "QIQI", "21436587"),
        ("consecutive", "IIQQ", "13245768"),
        ("consecutive", "QQII", "24136857"),
        ("alternating", "IQIQ", "12563478"),
        ("alternating", "IIQQ", "15372648"),
    ],
)
@pytest.mark.parametrize(
    ("sample_type", "byte_order", "code"), [("uint16", "big", ">u2"), ("float64", "little", "<f8")]
)
def test_every_layout_gives_the_same_volts(channels, interleaving, order, sample_type, byte_order, code):
    changes = {"query": "IQ?", "channels": channels, "interleaving": interleaving, "sample_type": sample_type}
    changes |= {"byte_order": byte_order, "zero": 100, "scale": 0.25, "unit": "peak volts"}
    layout = IqLayout(profile(changes={f"data.{key}": value for key, value in changes.items()}))
    record = np.array([100 + int(digit) for digit in order], code).tobytes()
    assert layout.record_bytes(2) == len(record)
    volts = [layout.volts(codes, 0, 4).tolist() for codes in layout.split(memoryview(record))]
    assert volts == [[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]]

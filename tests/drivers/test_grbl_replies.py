import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers._grbl_replies import Alarm, Banner, Ok, Refusal, Status, Text, parse_reply
from tests.drivers.transcripts import FOLDER, received

REPORT = "<Hold:1|WPos:-18.964,-4.000,0.000|Bf:99,1023|FS:432,0|A:|WCO:1.000,2.000,3.000>"
KINDS = {"ok": Ok, "error:": Refusal, "ALARM:": Alarm, "Grbl": Banner, "<": Status}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("grbl*.txt")), ids=lambda path: path.stem)
def test_every_recorded_line_is_understood(path):
    lines = received(path)
    assert lines
    for line in lines:
        reply = parse_reply(line)
        assert type(reply) is next((kind for start, kind in KINDS.items() if line.startswith(start)), Text), line
        if isinstance(reply, Status):
            kind = "WPos" if reply.is_work_position else "MPos"
            assert line.startswith(f"<{reply.state}|{kind}:{','.join(reply.coordinates)}|")
            assert (reply.work_offset is not None) == ("WCO:" in line)


@pytest.mark.parametrize(
    ("line", "reply"),
    [
        (REPORT, Status("Hold:1", ("-18.964", "-4.000", "0.000"), True, ("1.000", "2.000", "3.000"))),
        ("Grbl 3.9 [FluidNC v3.9.9 (wifi) '$' for help]", Banner()),
        ("\ufffdGrbl 1.1h ['$' for help]", Banner()),
        ("<Run|MPos:-1.0ALARM:1", Alarm("1")),
    ],
)
def test_meanings(line, reply):
    assert parse_reply(line) == reply


@pytest.mark.parametrize(
    "line",
    [
        ">G54:ok",
        "okok",
        "[MSG:ERR: Bad GCode number format]",
        "<Idle|MPos:-1.000,-1000,0.000>",
        "<Idle|MPos:-1.000-1.000,0.000>",
        "<Ile|MPos:0.000,0.000,0.000>",
        "<Run|MPos:0.0<Idle|MPos:0.000,0.000,0.000>",
        "<Idle|WPos:0.000,0.000,0.000|WCO:0.000,0.000>",
        "<Idle,MPos:0.000,0.000,0.000,WPos:0.000,0.000,0.000>",
    ],
)
def test_chatter_and_spoilt_lines_are_only_text(line):
    assert parse_reply(line) == Text(line)


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(REPORT)), st.integers(0, 5), st.text("0123456789.,-|:<>e ", max_size=3))
def test_noise_leaves_text_or_a_report_of_numbers(start, lost, inserted):
    reply = parse_reply(REPORT[:start] + inserted + REPORT[start + lost :])
    assert isinstance(reply, Text) or all(abs(float(text)) < 1e9 for text in reply.coordinates)

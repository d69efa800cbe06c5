import json
import math
import struct
from contextlib import closing, contextmanager

import pytest
from pytest import approx  # noqa: PT013

from drivers import InstrumentError, KeysightPna, LinkError, Sweep, VisaLink
from tests.drivers.loopback import CLIENT_LEAVES, SERVER_LEAVES, refusing_port, resource, serving


def say(message, reply=None):
    return f"{message}\n".encode(), b"" if reply is None else f"{reply}\n".encode()


def command(message):
    return [say(message), say("SYST:ERR?", FINE)]


def floats(message, *values):
    return f"{message}\n".encode(), b"#3%03d" % (8 * len(values)) + struct.pack(f"<{len(values)}d", *values) + b"\n"


def trace(name, *values):
    return floats(f"CALC1:PAR:SEL 'nfscan_{name}';:CALC1:DATA? SDATA", *values)


FINE = '+0,"No error"'
IDENTITY = "Agilent Technologies,N5224A,MY51441375,A.09.90.19"
HELLO = say("*IDN?", IDENTITY)
RF_OFF = say("OUTP OFF;:OUTP?", "0")
PRESET = command("*CLS;:SYST:FPR;:OUTP OFF")
BINARY = command("FORM REAL,64;:FORM:BORD SWAP")
MODES = "OUTP?;:TRIG:SOUR?;:SENS1:SWE:MODE?;:SENS1:SWE:TYPE?"
LEVELS = "SENS1:BWID?;:SOUR1:POW?;:SENS1:SWE:POIN?"
HELD = say("SENS1:SWE:MODE?;:SYST:ERR?", f"HOLD;{FINE}")

DRIVEN = Sweep((2.45e9,), 900.0, source_dbm=-10.0)
DRIVEN_TRIGGER = f"SENS1:SWE:MODE SING;*OPC?;:{MODES};:{LEVELS};:SENS1:FREQ:CW?;:SYST:ERR?"
DRIVEN_STATE = "+1;1;IMM;HOLD;CW;+1.0E+003;-1.0E+001;+1;+2.45E+009"
DRIVEN_SWEEP = say(DRIVEN_TRIGGER, f"{DRIVEN_STATE};{FINE}")


def driven_read_back(bandwidth="+1.0E+003", power="-1.0E+001", frequency="+2.45E+009"):
    return [
        *PRESET,
        *command(
            "CALC1:PAR:DEF:EXT 'nfscan_probe','S21';:CALC1:PAR:SEL 'nfscan_probe';:SENS1:SWE:MODE HOLD;"
            ":TRIG:SOUR IMM;:SOUR1:POW -10"
        ),
        *command("SENS1:BWID 900;:SENS1:SWE:TYPE CW;:SENS1:FREQ:CW 2450000000;:SENS1:SWE:POIN 1"),
        *BINARY,
        say(f"{MODES};:SYST:ERR?", f"0;IMM;HOLD;CW;{FINE}"),
        say(f"{LEVELS};:SENS1:FREQ:CW?;:SENS1:SWE:TIME?;:SYST:ERR?", f"{bandwidth};{power};+1;{frequency};1E-3;{FINE}"),
    ]


DRIVEN_SETUP = [*driven_read_back(), say("OUTP ON;:OUTP?;:SYST:ERR?", f"1;{FINE}")]

LISTENING = Sweep((1e9, 2e9), 1000.0)
LISTENING_SWEEP = say(
    f"OUTP OFF;:SENS1:SWE:MODE SING;*OPC?;:{MODES};:{LEVELS};:SYST:ERR?", f"1;0;IMM;HOLD;SEGM;1000;0;2;{FINE}"
)


def listening_setup(axis_hz=(1e9, 2e9), probe=(2, "B"), reference=(1, "A"), sweep_time_s=0.002):
    return [
        *PRESET,
        *command(
            f"CALC1:PAR:DEF:EXT 'nfscan_probe','{probe[1]}/{reference[1]},{reference[0]}';"
            f":CALC1:PAR:DEF:EXT 'nfscan_reference','{reference[1]},{reference[0]}';:CALC1:PAR:SEL 'nfscan_probe';"
            f":SENS1:SWE:MODE HOLD;:TRIG:SOUR IMM;:SOUR1:POW{reference[0]}:MODE OFF;:SOUR1:POW{probe[0]}:MODE OFF"
        ),
        *command(
            "SENS1:BWID 1000;:FORM ASC,0;:SENS1:SEGM:LIST SSTOP,2,1,1,1000000000,1000000000,1,1,2000000000,2000000000;"
            ":SENS1:SWE:TYPE SEGM"
        ),
        *BINARY,
        say(f"{MODES};:SYST:ERR?", f"0;IMM;HOLD;SEGM;{FINE}"),
        say(f"{LEVELS};:SENS1:SWE:TIME?;:SYST:ERR?", f"1000;0;2;{sweep_time_s};{FINE}"),
        floats("CALC1:X?", *axis_hz),
    ]


@contextmanager
def analyzer(*steps, timeout_s=10.0, **ports):
    """Every conversation starts with the identity, and ends with RF off."""
    with (
        serving(HELLO, *steps, RF_OFF) as port,
        closing(KeysightPna(VisaLink(resource(port), timeout_s=timeout_s), **ports)) as pna,
    ):
        yield pna


def test_connecting_only_asks_the_identity():
    with analyzer() as pna:
        assert pna.describe().identity == IDENTITY


def test_another_instrument_is_refused_and_its_link_closed():
    with (
        serving(say("*IDN?", "Agilent Technologies,E5071C,MY46629712,B.13.30")) as port,
        pytest.raises(InstrumentError, match=r"E5071C.*no Keysight PNA"),
    ):
        KeysightPna(VisaLink(resource(port)))


def test_a_missing_analyzer_is_named():
    with refusing_port() as port, pytest.raises(LinkError, match=f"{port}::SOCKET"):
        KeysightPna(VisaLink(resource(port), timeout_s=0.3))


@pytest.mark.parametrize("probe_port", [1, 0, 5])
def test_impossible_ports(probe_port):
    with pytest.raises(InstrumentError, match="two different ports"):
        KeysightPna(VisaLink("unused"), probe_port=probe_port)


def test_a_driven_device_gives_s21_times_the_incident_volts():
    with analyzer(*DRIVEN_SETUP, DRIVEN_SWEEP, trace("probe", 0.5, -0.25), HELD) as pna:
        pna.configure(DRIVEN)
        reading, description = pna.acquire(), pna.describe()
    assert reading.reference_v == approx([0.1])  # -10 dBm into 50 ohm
    assert reading.probe_v == approx([0.05 - 0.025j])
    assert json.loads(json.dumps(description.settings))["bandwidth_hz"] == 1000
    assert description.warnings == ("The IF bandwidth was rounded from 900 Hz to 1000 Hz.",)


def test_a_radiating_device_gives_both_probes_of_one_sweep():
    point = [LISTENING_SWEEP, trace("probe", 2, 0, 0, 0), trace("reference", 0, 1, 0.1, 0), HELD]
    with analyzer(*listening_setup(), *point) as pna:
        pna.configure(LISTENING)
        reading = pna.acquire()
    assert reading.reference_v == approx([0.316228j, 0.0316228], rel=1e-5)  # 0 and -20 dBm
    assert reading.probe_v == approx([0.632456j, 0], rel=1e-5)


def test_other_ports():
    with analyzer(*listening_setup(probe=(3, "C"), reference=(4, "D")), probe_port=3, reference_port=4) as pna:
        pna.configure(LISTENING)
        assert pna.describe().settings["parameters"] == ["C/D,4", "D,4"]


@pytest.mark.parametrize(
    ("read_back", "complaint"),
    [({"power": "-5"}, "power to -5 dBm"), ({"frequency": "1E7"}, "frequency"), ({"bandwidth": "1E4"}, "bandwidth")],
)
def test_rf_never_comes_on_with_a_setting_that_did_not_take(read_back, complaint):
    with analyzer(*driven_read_back(**read_back), RF_OFF) as pna, pytest.raises(InstrumentError, match=complaint):
        pna.configure(DRIVEN)


def test_a_wrong_frequency_axis():
    with analyzer(*listening_setup((1e9, 1.9e9)), RF_OFF) as pna, pytest.raises(InstrumentError, match="1900000000 Hz"):
        pna.configure(LISTENING)


def test_all_queued_errors_are_reported():
    errors = [say("SYST:ERR?", reply) for reply in ('-113,"Undefined header"', '+104,"Duplicate name"', FINE)]
    with analyzer(PRESET[0], *errors, RF_OFF) as pna, pytest.raises(InstrumentError, match=r"-113.*\+104"):
        pna.configure(DRIVEN)


@pytest.mark.parametrize(
    "sweep",
    [Sweep((), 1), Sweep((2, 1), 1), Sweep((1, 1), 1), Sweep((math.nan,), 1), Sweep((1,), 0), Sweep((1,), 1, math.inf)],
)
def test_an_impossible_sweep_is_not_sent(sweep):
    with analyzer(RF_OFF) as pna, pytest.raises(InstrumentError, match="needs positive frequencies"):
        pna.configure(sweep)


@pytest.mark.parametrize(
    ("steps", "kind", "complaint"),
    [
        ([say(DRIVEN_TRIGGER, f"1;1;IMM;HOLD;LIN;1E5;0;201;1E9;{FINE}")], InstrumentError, "gives LIN.*preset"),
        ([say(DRIVEN_TRIGGER, f"1;0;IMM;HOLD;CW;1E3;-10;1;2.45E9;{FINE}")], InstrumentError, r"OUTP\? gives 0"),
        ([say(DRIVEN_TRIGGER, f"1;1;IMM;SING;CW;1E3;-10;1;2.45E9;{FINE}")], InstrumentError, "gives SING"),
        ([say(DRIVEN_TRIGGER, f"1;1;IMM;HOLD;CW;1E3;-12;1;2.45E9;{FINE}")], InstrumentError, "gives -12"),
        ([say(DRIVEN_TRIGGER, "1")], LinkError, "preset or restarted"),
        ([say(DRIVEN_TRIGGER, f"{DRIVEN_STATE};what")], LinkError, "in place of a number"),
        (
            [say(DRIVEN_TRIGGER, f'{DRIVEN_STATE};+7,"Source unleveled; port 1"'), say("SYST:ERR?", FINE)],
            InstrumentError,
            "unleveled; port 1",
        ),
        ([DRIVEN_SWEEP, trace("probe", math.nan, 0), say("SYST:ERR?", FINE)], InstrumentError, "invalid numbers"),
        (
            [DRIVEN_SWEEP, trace("probe", 9.91e37, 0), say("SYST:ERR?", '-300,"No field"'), say("SYST:ERR?", FINE)],
            InstrumentError,
            'invalid numbers: -300,"No field"',
        ),
        ([DRIVEN_SWEEP, trace("probe", 1), CLIENT_LEAVES], LinkError, "8 bytes in place of 16"),
        ([DRIVEN_SWEEP, (trace("probe")[0], b"+1.0,+0.0\n"), CLIENT_LEAVES], LinkError, "binary block"),
        ([DRIVEN_SWEEP, trace("probe", 1, 0), (HELD[0], f"CONT;{FINE}\n".encode())], InstrumentError, "gives CONT"),
        ([say(DRIVEN_TRIGGER), SERVER_LEAVES], LinkError, "closed the connection"),
    ],
)
def test_a_doubtful_point_turns_rf_off_and_needs_a_new_setup(steps, kind, complaint):
    with analyzer(*DRIVEN_SETUP, *steps, RF_OFF, RF_OFF) as pna:
        pna.configure(DRIVEN)
        with pytest.raises(kind, match=complaint):
            pna.acquire()
        with pytest.raises(InstrumentError, match="Configure it first"):
            pna.acquire()


def test_an_empty_reference_trace():
    point = [LISTENING_SWEEP, trace("probe", 1, 0, 1, 0), trace("reference", 1, 0, 0, 0), HELD]
    with analyzer(*listening_setup(), *point, RF_OFF) as pna:
        pna.configure(LISTENING)
        with pytest.raises(InstrumentError, match="no data for its reference"):
            pna.acquire()


def test_silence_times_out_after_the_sweep_time_and_rf_goes_off_on_a_new_connection():
    steps = [*listening_setup(sweep_time_s=0.1), (LISTENING_SWEEP[0], b""), CLIENT_LEAVES, RF_OFF]
    with analyzer(*steps, timeout_s=0.5) as pna:
        pna.configure(LISTENING)
        with pytest.raises(LinkError, match=r"within 0\.7 s"):
            pna.acquire()


def test_ctrl_c_turns_rf_off():
    def interrupt(line):
        if line.startswith("< block"):
            raise KeyboardInterrupt

    with serving(HELLO, *DRIVEN_SETUP, DRIVEN_SWEEP, trace("probe", 1, 0), CLIENT_LEAVES, RF_OFF) as port:
        link = VisaLink(resource(port), log=interrupt)
        pna = KeysightPna(link)
        pna.configure(DRIVEN)
        with pytest.raises(KeyboardInterrupt):
            pna.acquire()
        link.close()


def test_close_reopens_a_dead_link_to_turn_rf_off():
    with analyzer(*DRIVEN_SETUP, SERVER_LEAVES) as pna:
        pna.configure(DRIVEN)
    with pytest.raises(InstrumentError):
        pna.acquire()


def test_rf_that_may_still_be_on_is_reported():
    unanswered = [(RF_OFF[0], b""), SERVER_LEAVES]
    with serving(HELLO, *DRIVEN_SETUP, say(DRIVEN_TRIGGER), SERVER_LEAVES, *unanswered * 3) as port:
        pna = KeysightPna(VisaLink(resource(port)))
        pna.configure(DRIVEN)
        with pytest.raises(LinkError, match=r"closed the connection.*RF may still be on"):
            pna.acquire()
        with pytest.raises(LinkError, match="RF may still be on"):
            pna.close()
        pna.close()

"""The analyzer on a clock turned by hand: its syntax, its traps, and what it measures."""

import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon import Probes
from sim_backends import BenchSetup, ProbeSetup, ReceiverSetup, StageSetup
from sim_backends._pna import Pna
from sim_backends._vna_ports import Ports
from sim_backends._world import Arm, World
from tests.sim_backends.support import MOUNTS, Console, Slope

quick = settings(derandomize=True, deadline=None, max_examples=100, database=None)
ROOT_MILLIWATTS = 1e-3 * math.sqrt(10)  # of a field of 1 V/m, through the default probe
CW = "SYST:FPR;:SENS:SWE:MODE HOLD;TYPE CW;POIN 1;:SENS:BWID 1kHz"


class Analyzer:
    """The probe starts over the scan's origin, on a stage that is not homed."""

    def __init__(self, device=None, ringing_m=0.0, seed=0, **wiring):
        stage = StageSetup(MOUNTS, ringing_m=ringing_m, ringing_time_s=0.1)
        wiring = ReceiverSetup(**{"noise_dbm_hz": -220, **wiring})
        setup = BenchSetup(device or Slope(), stage, ProbeSetup(), wiring)
        self.stage = Console()
        self.stage.run("G0 X-100 Y-100\n")
        self.arm = Arm(self.stage.carriage, stage, setup.probe)
        wander, noise = np.random.default_rng(seed).spawn(2)
        self.pna = Pna(Ports(wiring, World(setup, self.arm, wander), noise))
        self.link = self.pna.connect()
        self.wait(10)

    def wait(self, seconds):
        self.stage.wait(seconds)
        self.pna.advance(self.stage.now_s)
        return self.link.exchange(b"")

    def raw(self, message):
        return self.link.exchange(message + b"\n")

    def ask(self, message):
        return self.raw(message.encode()).decode().removesuffix("\n")

    def errors(self):
        return list(iter(lambda: int(self.ask("SYST:ERR?").split(",")[0]), 0))

    def define(self, *parameters, setup=CW):
        self.ask(setup)
        for parameter in parameters:
            self.ask(f"CALC:PAR:EXT '{parameter}','{parameter}'")
        assert self.errors() == []
        return self

    def sweep(self):
        self.ask("SENS:SWE:MODE SING")
        self.wait(self.pna.due_s() - self.stage.now_s + 1e-9)

    def numbers(self, query):
        return np.array(self.ask(query).split(","), float)

    def trace(self, name):
        return self.numbers(f"CALC:PAR:SEL '{name}';:CALC:DATA? SDATA").view(complex)


@pytest.mark.parametrize(
    ("message", "reply"),
    [
        ("sense1:bandwidth:resolution 2 khz;:SENS:BWID?", "+2.00000000000E+003"),
        ("SENS:BWID 1001;BWID?", "+1.50000000000E+003"),
        ("SENS:BAND MIN;BAND?;BAND? MAX", "+1.00000000000E+000;+1.50000000000E+007"),
        ("SENS:FREQ 2.45GHz;:SENS:FREQ:FIX?", "+2.45000000000E+009"),
        ("SENS:FREQ:STAR 1e9;*CLS;STOP 3E+9;CENT?;SPAN?", "+2.00000000000E+009;+2.00000000000E+009"),
        ("SENS:FREQ:SPAN 2MHZ;CENT 1GHZ;STAR?", "+9.99000000000E+008"),
        ("SOUR:POW -10 dBm;:SOURce1:POWer2:LEVel:IMMediate:AMPLitude?", "-1.00000000000E+001"),
        ("SOUR:POW:COUP OFF;:SOUR:POW2 -5;POW1?", "+0.00000000000E+000"),
        ("OUTP?;:OUTP 0;:OUTP:STAT?;:SYST:FPR;:OUTP?", "1;0;1"),
        ("CALC:PAR:CAT:EXT?;:CALC:PAR:SEL?", '"CH1_S11_1,S11";"CH1_S11_1"'),
        ("SYST:FPR;:CALC:PAR:DEF:EXT 'a;''b\"', \"b2/b1, 1\";:CALC:PAR:CAT:EXT?", '"a;\'b"",b2/b1_1"'),
        ("FORM REAL;:SYST:PRES;:FORM?;*RST;:FORM?;:FORM:BORD?", "REAL,+32;ASC,+0;NORM"),
        ("INIT:CONT OFF;:TRIG:SOUR?\r", "MAN"),
        ("*ESE 16;:SENS:FREQ 1kHz;*STB?;*ESR?;*ESR?;*CLS;*STB?", "+36;+16;+0;+0"),
    ],
)
def test_syntax_and_settings(message, reply):
    analyzer = Analyzer()
    assert (analyzer.ask(message), analyzer.errors()) == (reply, [])


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("CALC1:DATA? SDAT", -224),
        ("SYST:FPR;:CALC:PAR:EXT 'm','S21';:CALC:DATA? SDATA", 103),
        ("CALC:PAR:EXT 'CH1_S11_1','S21'", 104),
        ("CALC:PAR:SEL 'ch1_s11_1'", 106),
        ("CALC:PAR:EXT 'm','s21'", -224),
        ("CALC:PAR:EXT 'm','B/A,5'", -224),
        ("CALC:PAR:SEL CH1_S11_1", -104),
        ("CALC:PAR:SEL 'CH1_S11_1", -102),
        ("CALC:PAR:SEL'CH1_S11_1'", -111),
        ("SENS:BANDW 10", -113),
        ("SENS:BWID 10;SENS:BWID?", -113),  # the path is still SENS
        ("NONSENSE;*IDN?", -113),
        ("SENS:BWID", -109),
        ("SENS:BWID 1,2", -108),
        ("SENS:BWID 1 dBm", -131),
        ("SENS:FREQ:STAR 1kHz", -222),
        ("SENS2:BWID?", -114),
        ("SOUR:POW5 0", -114),
        ("INIT", -213),
        ("FORM REAL,16", -224),
        ("SENS:AVER ON", 108),
        ("SYST:FPR;:CALC:PAR:EXT 'm','A';:DISP:WIND:TRAC:FEED 'm'", 101),
        ("SENS:SEGM:LIST SSTOP,2,1,1,2e9,2e9,1,1,1e9,1e9", -221),
        ("SENS:SEGM:LIST SSTOP,2,1,1,2e9,2e9", -109),
        ("FORM REAL,64;:SENS:SEGM:LIST SSTOP,1,1,1,2e9,2e9", -104),
    ],
)
def test_a_refusal_gives_an_error_and_no_reply(message, code):
    analyzer = Analyzer()
    assert (analyzer.ask(message), analyzer.errors()) == ("", [code])


def test_the_error_queue_is_oldest_first_and_overflows():
    analyzer = Analyzer()
    analyzer.ask("INIT" + "\nX" * 150)
    assert analyzer.errors() == [-213, *[-113] * 98, -350]
    assert analyzer.ask("SYST:ERR?") == '+0,"No error"'


def test_a_segment_sweep_needs_a_segment_that_is_on():
    analyzer = Analyzer()
    assert analyzer.ask("SENS:SWE:TYPE SEGM;TYPE?") == "LIN"
    analyzer.ask("SENS:SEGM:DEL:ALL;:SENS:SEGM1:ADD;:SENS:SEGM2:ADD;SWE:POIN 2;:SENS:SEGM2:FREQ:STAR 1e9;STOP 2e9")
    assert analyzer.ask("SENS:SEGM2?;SEGM2 ON;SWE:TYPE SEGM;TYPE?;POIN?") == "0;SEGM;+2"
    assert list(analyzer.numbers("CALC:X?")) == [1e9, 2e9]
    assert analyzer.ask("SENS:SEGM:DEL:ALL;:SENS:SWE:TYPE?") == "LIN"


@quick
@given(st.lists(st.floats(10e6, 40e9), min_size=1, max_size=5), st.sampled_from("<>"), st.integers(1, 30))
def test_a_binary_table_survives_any_bytes_and_any_packet_size(frequencies_hz, order, packet):
    analyzer = Analyzer()
    analyzer.ask(f"SENS:SEGM:ARB ON;:FORM REAL,64;:FORM:BORD {'SWAP' if order == '<' else 'NORM'}")
    frequencies_hz = [*frequencies_hz, struct.unpack(">d", b"A\xd0\n;,'#\n")[0]]
    table = b"".join(struct.pack(f"{order}4d", 1, 1, hz, hz) for hz in frequencies_hz)
    message = b"SENS:SEGM:LIST SSTOP,%d,#3%03d%s;:SENS:SWE:TYPE SEGM;:CALC:X?\n" % (len(table) / 32, len(table), table)
    reply = b"".join(analyzer.link.exchange(message[at : at + packet]) for at in range(0, len(message), packet))
    axis = struct.pack(f"{order}{len(frequencies_hz)}d", *frequencies_hz)
    assert reply == b"#%d%d%s\n" % (len(str(len(axis))), len(axis), axis)


def test_32_bit_numbers_round_the_frequency():
    analyzer = Analyzer().define("A,1", setup="SENS:SWE:POIN 1;:SENS:FREQ:STAR 2450000001")
    assert analyzer.raw(b"FORM REAL,32;:CALC:X?") == b"#14" + struct.pack(">f", 2450000001) + b"\n"


WORDS = "SENS SWE SEGM SEGM0 LIST SSTOP FREQ POIN MODE SING CALC PAR EXT DATA? SDATA X? FORM REAL *RST 1 0 1e999 MAX"


@quick
@given(st.lists(st.sampled_from([*WORDS.split(), *":::;, '\"#\n\xa0\x1c\xff"]), max_size=20))
def test_no_garbage_upsets_the_next_client(pieces):
    analyzer = Analyzer()
    analyzer.raw("".join(pieces).encode("latin-1"))
    assert analyzer.pna.connect().exchange(b"*IDN?\n").startswith(b"Keysight Technologies,N5224A,")


@pytest.mark.parametrize(
    ("trigger", "sweeps"),
    [("SENS:SWE:MODE SING", 1), ("INIT:CONT OFF;:INIT", 1), ("SENS:SWE:GRO:COUN 3;:SENS:SWE:MODE GRO", 3)],
)
def test_opc_waits_for_the_sweeps(trigger, sweeps):
    analyzer = Analyzer().define("B/A,1", setup=f"{CW};:SENS:SWE:POIN 100")
    sweep_s = float(analyzer.ask("SENS:SWE:TIME?"))
    assert sweep_s == pytest.approx(0.1, rel=0.05)
    assert analyzer.ask(f"{trigger};*OPC;*ESR?\n*OPC?\nSENS:SWE:MODE?;*ESR?") == "+0"
    assert analyzer.wait(sweeps * sweep_s - 1e-4) == b""
    assert analyzer.wait(2e-4) == b"+1\nHOLD;+1\n"


def test_abort_ends_the_wait_and_takes_no_data():
    analyzer = Analyzer().define("B,1")
    assert analyzer.ask("SENS:SWE:MODE SING;:ABOR;*OPC?") == "+1"
    assert analyzer.trace("B,1") == [0]


def test_data_is_stale_until_the_sweep_ends():
    analyzer = Analyzer().define("B,1")
    analyzer.sweep()
    analyzer.stage.run("G0 X-50\n")
    analyzer.wait(1)
    analyzer.ask("SENS:SWE:MODE SING")
    assert abs(analyzer.trace("B,1")) == pytest.approx([ROOT_MILLIWATTS])
    analyzer.wait(1)
    assert abs(analyzer.trace("B,1")) == pytest.approx([1.5 * ROOT_MILLIWATTS])


def test_a_free_running_channel_follows_the_probe():
    analyzer = Analyzer().define("B,1", setup=f"{CW};:SENS:SWE:MODE CONT")
    analyzer.arm.turn(analyzer.stage.now_s, math.pi / 3)
    analyzer.wait(1)
    assert abs(analyzer.trace("B,1")) == pytest.approx([0.5 * ROOT_MILLIWATTS])


def test_each_point_is_read_where_the_stage_is_at_that_moment():
    analyzer = Analyzer().define("B,1", setup=f"{CW};:SENS:SWE:POIN 5;:SENS:BWID 1")
    analyzer.stage.send("G1 X-10 F60\n")
    analyzer.sweep()
    x_mm = np.arange(5) + 0.5 - 0.05  # less what the ramp costs
    assert abs(analyzer.trace("B,1")) / ROOT_MILLIWATTS == pytest.approx(1 + x_mm / 100, abs=3e-5)


def test_the_probe_rings_after_a_move():
    analyzer = Analyzer(ringing_m=1e-3).define("B,1", setup=f"{CW};:SENS:SWE:POIN 1000")
    analyzer.stage.run("G0 X-90\n")
    analyzer.wait(0)
    analyzer.sweep()
    error_mm = 100 * (abs(analyzer.trace("B,1")) / ROOT_MILLIWATTS - 1.1)
    assert (error_mm[0], error_mm[50], error_mm[-1]) == pytest.approx((1, -math.exp(-0.5), 0), abs=0.02)


def test_only_the_ratio_of_one_sweep_keeps_a_free_running_devices_phase():
    reference = Probes(np.array([[0.0, 0.1, 0.0]]), np.array([[1.0, 0, 0]]), np.array([False]))
    analyzer = Analyzer(reference=reference).define(
        "B/A,1", "b2,1", "A,1", "S21", setup=f"{CW};:SENS:SWE:POIN 400;:SENS:BWID 10"
    )
    analyzer.sweep()
    assert analyzer.trace("B/A,1") == pytest.approx(1 / (1 + 1j), rel=1e-5)
    assert analyzer.trace("b2,1") / analyzer.trace("A,1") == pytest.approx(analyzer.trace("B/A,1"), rel=1e-5)
    for useless in ("b2,1", "S21"):
        assert abs(np.exp(1j * np.angle(analyzer.trace(useless))).mean()) < 0.3


def test_the_phase_wanders_at_the_stated_rate_and_a_tap_reads_in_dbm():
    analyzer = Analyzer(phase_wander_rad2_s=4, reference_dbm=-31).define("A,1", setup=f"{CW};:SENS:SWE:POIN 2000")
    analyzer.sweep()
    assert np.diff(np.unwrap(np.angle(analyzer.trace("A,1")))).var() == pytest.approx(4e-3, rel=0.1)
    assert analyzer.numbers("CALC:DATA? FDATA") == pytest.approx(-31, abs=1e-3)


def test_receivers_of_different_source_ports_are_read_at_different_times():
    analyzer = Analyzer().define("B,1", "A,2", setup=f"{CW};:SENS:SWE:POIN 400;:SENS:BWID 10")
    analyzer.sweep()
    assert abs(np.exp(1j * np.angle(analyzer.trace("B,1") / analyzer.trace("A,2"))).mean()) < 0.3


@pytest.mark.parametrize("off", ["OUTP OFF", "SOUR:POW1:MODE OFF"])
def test_a_driven_device_follows_the_source(off):
    analyzer = Analyzer(drives_device=True).define("S21", "B,1", setup=f"{CW};:SOUR:POW -20")
    analyzer.sweep()
    assert analyzer.pna.channel.rf_on
    assert analyzer.trace("S21") == pytest.approx([ROOT_MILLIWATTS], rel=1e-5)
    assert abs(analyzer.trace("B,1")) == pytest.approx([0.1 * ROOT_MILLIWATTS], rel=1e-5)
    analyzer.ask(off)
    analyzer.sweep()
    assert not analyzer.pna.channel.rf_on
    assert abs(analyzer.trace("B,1")) < 1e-8


@pytest.mark.parametrize("bandwidth_hz", [10, 10_000])
def test_noise_follows_the_bandwidth(bandwidth_hz):
    analyzer = Analyzer(noise_dbm_hz=-130).define("C,1", setup=f"{CW};BWID {bandwidth_hz};SWE:POIN 2000")
    analyzer.sweep()
    assert np.mean(abs(analyzer.trace("C,1")) ** 2) == pytest.approx(1e-13 * bandwidth_hz, rel=0.1, abs=0)


def test_the_seed_decides_a_ratio_whenever_it_is_taken():
    def ratio(seed, delay_s):
        analyzer = Analyzer(seed=seed, noise_dbm_hz=-110).define("B/A,1")
        analyzer.wait(delay_s)
        analyzer.sweep()
        return analyzer.trace("B/A,1")

    assert ratio(1, 0) == pytest.approx(ratio(1, 7))
    assert ratio(1, 0) != pytest.approx(ratio(2, 0))


def test_a_device_that_fails_gives_no_value_and_says_why(caplog):
    class Broken:
        def field(self, frequency_hz, probes):
            raise ValueError("the probe is\non a source")

    analyzer = Analyzer(Broken()).define("B,1")
    analyzer.sweep()
    assert analyzer.trace("B,1") == [9.91e37 + 9.91e37j]
    assert analyzer.ask("SYST:ERR?") == '-300,"Device-specific error;simulated device: the probe is on a source"'
    assert "on a source" in caplog.text

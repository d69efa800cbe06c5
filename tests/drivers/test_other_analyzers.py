"""Exact conversations with the R&S, ENA and Copper Mountain network analyzers, and with spectrum analyzers."""

from contextlib import closing, contextmanager

import pytest

from drivers import InstrumentError, LinkError, NumberedTraceVna, RohdeSchwarzVna, SpectrumAnalyzer, Sweep, VisaLink
from tests.drivers.loopback import resource, serving
from tests.drivers.test_pna import FINE, RF_OFF, command, floats, say

ZNB = "Rohde-Schwarz,ZNBT8-8Port,1318700624100104,2.70"
ENA = "Agilent Technologies,E5071C,MY46629712,B.13.30"
CMT = "CMT, M5180, 23047001, 25.3.1/2"
RIGOL = "Rigol Technologies,DSA815,DSA8A194601374,00.01.18.00.02"


def together(commands):
    return command(";:".join(commands))


def singly(commands):
    return [step for one in commands for step in command(one)]


def ask_together(answers):
    return [say(";:".join([*answers, "SYST:ERR?"]), ";".join([*answers.values(), FINE]))]


def ask_singly(answers):
    return [*(say(*pair) for pair in answers.items()), say("SYST:ERR?", '0,"No error"')]


@contextmanager
def talking(driver, identity, *steps, **options):
    with (
        serving(say("*IDN?", identity), *steps) as port,
        closing(driver(VisaLink(resource(port)), **options)) as receiver,
    ):
        yield receiver


def test_a_znb_gives_a_ratio_of_waves_in_rms_volts():
    modes = {"OUTP?": "0", "INIT1:CONT?": "0", "SENS1:SWE:TYPE?": "SEGM"}
    levels = {"SENS1:BAND?": "1000", "SOUR1:POW?": "-10", "CALC1:PAR:MEAS? 'Trc1'": "'B2D1/B1D1SAM'"}
    steps = [
        *command("*CLS;*RST;:OUTP OFF"),
        *command("INIT1:CONT OFF;:SENS1:SWE:COUN 1;:CALC1:PAR:MEAS 'Trc1','B2D1/B1D1';:CALC1:PAR:SDEF 'Trc2','B1D1'"),
        *command(
            "SENS1:BAND 1000;:SENS1:SEGM:DEL:ALL;:SENS1:SEGM1:ADD;:SENS1:SEGM1:SWE:POIN 1;"
            ":SENS1:SEGM1:FREQ:STOP 1000000000;:SENS1:SEGM2:ADD;:SENS1:SEGM2:SWE:POIN 1;"
            ":SENS1:SEGM2:FREQ:STOP 2000000000;:SENS1:SWE:TYPE SEGM"
        ),
        *command("FORM REAL,64;:FORM:BORD SWAP"),
        *ask_together(modes),
        *ask_together(levels),
        floats("CALC1:DATA:STIM?", 1e9, 2e9),
        *ask_together({"OUTP OFF;:INIT1:IMM;*OPC?": "1", **modes, **levels}),
        floats("CALC1:PAR:SEL 'Trc1';:CALC1:DATA? SDATA", 2, 0, 0, 1),
        floats("CALC1:PAR:SEL 'Trc2';:CALC1:DATA? SDATA", 0.1, 0, 0.01, 0),
        *ask_together({"INIT1:CONT?": "0"}),
        RF_OFF,
    ]
    with talking(RohdeSchwarzVna, ZNB, *steps) as vna:
        vna.configure(Sweep((1e9, 2e9), 1000))
        assert vna.acquire().probe_v == pytest.approx([0.28284, 0.014142j], rel=1e-4)
        assert "unconfirmed" in vna.describe().warnings[0]


def test_an_ena_measures_a_single_frequency_as_two_points():
    modes = {"OUTP?": "0", "TRIG:SOUR?": "BUS", "INIT1:CONT?": "1", "SENS1:SWE:TYPE?": "LIN"}
    levels = {"SENS1:BAND?": "+1E+003", "SOUR1:POW?": "-1E+001", "CALC1:PAR1:DEF?": "S21"}
    levels |= {"SENS1:FREQ:STAR?": "+1E+009", "SENS1:FREQ:STOP?": "+1E+009"}
    steps = [
        *command("*CLS;:SYST:PRES;:OUTP OFF"),
        *command("TRIG:SOUR BUS;:INIT1:CONT ON;:CALC1:PAR:COUN 1;:CALC1:PAR1:DEF S21;:SOUR1:POW -10"),
        *command(
            "FORM:DATA ASC;:SENS1:BAND 1000;:SENS1:FREQ:STAR 1000000000;:SENS1:FREQ:STOP 1000000000;:SENS1:SWE:POIN 2"
        ),
        *ask_together(modes),
        *ask_together(levels),
        say("SENS1:FREQ:DATA?", "+1E+009,+1E+009"),
        *ask_together({"OUTP ON;:OUTP?": "1"}),
        *ask_together({"TRIG:SING;*OPC?": "+1", **modes, "OUTP?": "1", **levels}),
        say("CALC1:PAR1:SEL;:CALC1:DATA:SDAT?", "+5E-001,-2.5E-001,+5E-001,-2.5E-001"),
        *ask_together({"TRIG:SOUR?": "BUS"}),
        RF_OFF,
    ]
    with talking(NumberedTraceVna, ENA, *steps) as vna:
        vna.configure(Sweep((1e9,), 1000, source_dbm=-10))
        assert vna.acquire().probe_v == pytest.approx([0.05 - 0.025j])


def test_a_copper_mountain_gives_two_receivers_of_one_sweep():
    modes = {"OUTP?": "0", "TRIG:SOUR?": "BUS", "INIT1:CONT?": "1", "SENS1:SWE:TYPE?": "SEGM"}
    levels = {"SENS1:BWID?": "1000", "SOUR1:POW?": "0", "CALC1:PAR1:DEF?": "B(1)", "CALC1:PAR2:DEF?": "A(1)"}
    table = "SENS1:SEGM:DATA 5,0,0,0,0,0,2,1000000000,1000000000,1,2000000000,2000000000,1"
    steps = [
        *command("*CLS;:SYST:PRES;:OUTP OFF"),
        *singly(["TRIG:SOUR BUS", "INIT1:CONT ON", "CALC1:PAR:COUN 2", "CALC1:PAR1:DEF B", "CALC1:PAR2:DEF A"]),
        *singly(["CALC1:PAR1:SPOR 1", "CALC1:PAR2:SPOR 1", "FORM:DATA ASC", "SENS1:BWID 1000", table]),
        *command("SENS1:SWE:TYPE SEGM"),
        *ask_singly(modes),
        *ask_singly(levels),
        say("SENS1:FREQ:DATA?", "1E9,2E9"),
        *ask_singly({"OUTP OFF;:TRIG:SING;*OPC?": "1", **modes, **levels}),
        say("CALC1:PAR1:SEL;:CALC1:DATA:SDAT?", "0,1,0.1,0"),
        say("CALC1:PAR2:SEL;:CALC1:DATA:SDAT?", "1,0,1,0"),
        *ask_singly({"TRIG:SOUR?": "BUS"}),
        RF_OFF,
    ]
    with talking(NumberedTraceVna, CMT, *steps) as vna:
        vna.configure(Sweep((1e9, 2e9), 1000))
        assert vna.acquire().probe_v == pytest.approx([0.316228j, 0.0316228], rel=1e-5)
        assert "unconfirmed" in vna.describe().warnings[0]


@pytest.mark.parametrize(
    ("driver", "identity"), [(RohdeSchwarzVna, ENA), (NumberedTraceVna, ZNB), (SpectrumAnalyzer, CMT)]
)
def test_another_instrument_is_refused(driver, identity):
    with pytest.raises(InstrumentError, match="calls itself"), talking(driver, identity):
        pass


def spectrum_steps(preset, text_format, detector, level, trace, header="", last_trace=None):
    tell, ask = (singly, ask_singly) if header else (together, ask_together)
    polls = [say("STAT:OPER:COND?", bits) for bits in "80"]
    sweep = [say("INIT"), *polls] if header else ask({"INIT;*OPC?": "1"})
    modes = {"INIT:CONT?": "0", "UNIT:POW?": "DBM", f"{detector}?": "POS"}
    levels = {"BAND?": "1.0E+04", f"{level}?": "0"}

    def tune(stop):
        edges = {"FREQ:STAR?": "999995000", "FREQ:STOP?": stop}
        return [*tell(["FREQ:STAR 999995000", f"FREQ:STOP {stop}"]), *ask(edges | {"SWE:TIME?": "0.01"})], edges

    steps, edges = tune("1000005000")
    return [
        *singly(["*CLS", *preset]),
        *tell(["INIT:CONT OFF", "UNIT:POW DBM", text_format, f"{detector} POS", "BAND 10000", f"{level} 0"]),
        *ask(modes),
        *ask(levels),
        *tune("1000000000")[0],
        *sweep,
        say(trace, f"{header}-90, -90, -90"),
        *steps,
        *sweep,
        say(trace, last_trace or f"{header}-2.3e+01, -2.0e+01, -7.1e+01"),
        *([] if last_trace else ask(modes | levels | edges)),
    ]


ROHDE = (["*RST"], "FORM ASC", "DET", "DISP:TRAC:Y:RLEV", "TRAC? TRACE1")


@pytest.mark.parametrize(
    ("identity", "words"),
    [
        (
            "Keysight Technologies,N9030B,MY1,A.1",
            (["INST:SEL SA", "*RST"], "FORM ASC", "DET:TRAC", "DISP:WIND:TRAC:Y:RLEV", "TRAC? TRACE1"),
        ),
        ("Rohde&Schwarz,FSV-7,1,3.4", ROHDE),
        (
            RIGOL,
            (
                ["*RST"],
                "FORM:TRAC:DATA ASC",
                "DET",
                "DISP:WINDOW:TRAC:Y:SCAL:RLEV",
                "TRAC:DATA? TRACE1",
                "#9000000029 ",
            ),
        ),
    ],
)
def test_a_spot_frequency_is_the_peak_of_a_narrow_span(identity, words):
    with talking(SpectrumAnalyzer, identity, *spectrum_steps(*words)) as analyzer:
        analyzer.configure(Sweep((1e9,), 1e4))
        assert analyzer.acquire().probe_v == pytest.approx([0.0316228], rel=1e-5)


@pytest.mark.parametrize(("trace", "complaint"), [("-20,-20", "2 numbers in place of 3"), ("-20,?,-20", "no list")])
def test_a_doubtful_trace_needs_a_new_setup(trace, complaint):
    steps = spectrum_steps(*ROHDE, last_trace=trace)
    with talking(SpectrumAnalyzer, "Other,SA,1,1", *steps, dialect="rohde-schwarz") as analyzer:
        analyzer.configure(Sweep((1e9,), 1e4))
        with pytest.raises(LinkError, match=complaint):
            analyzer.acquire()
        with pytest.raises(InstrumentError, match="Configure it first"):
            analyzer.acquire()


@pytest.mark.parametrize("options", [{"dialect": "siglent"}, {"hold_s": -1}, {"range_dbm": float("nan")}])
def test_impossible_options_are_refused_unsent(options):
    with pytest.raises(InstrumentError, match=r"dialect|hold"):
        SpectrumAnalyzer(VisaLink("unused"), **options)

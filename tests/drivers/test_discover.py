"""Listing is tested on mocks alone, so that no real port or network is touched."""

from types import SimpleNamespace
from unittest.mock import MagicMock, Mock, patch

import pytest
from pyvisa.constants import InterfaceType

from drivers import LinkError, SerialLink, discover


def test_ports():
    ports = [SimpleNamespace(device=name, description="CH340") for name in ("COM4", "COM3")]
    with patch("serial.tools.list_ports.comports", return_value=ports):
        assert discover.list_ports() == [("COM3", "CH340"), ("COM4", "CH340")]


def test_pyvisa_py_is_asked_only_for_local_buses():
    manager = Mock(visalib=type("Library", (), {"__module__": "pyvisa_py.highlevel"})())
    usb, lan = Mock(list_resources=lambda: ["USB0::1::2::3::INSTR"]), Mock()
    sessions = [((InterfaceType.tcpip, "INSTR"), lan), ((InterfaceType.usb, "INSTR"), usb)]
    with (
        patch("pyvisa.ResourceManager", return_value=manager),
        patch("pyvisa_py.sessions.Session.iter_valid_session_classes", return_value=sessions),
    ):
        assert discover.list_resources("@py") == ["USB0::1::2::3::INSTR"]
    assert not lan.mock_calls
    assert not manager.mock_calls


@pytest.mark.parametrize(("network", "pattern"), [(False, "(USB|GPIB)?*INSTR"), (True, "(USB|GPIB|TCPIP)?*INSTR")])
def test_a_vendors_library_is_given_a_pattern(network, pattern):
    with patch("pyvisa.ResourceManager", return_value=Mock(list_resources=lambda query: (query,))):
        assert discover.list_resources("@ivi", network=network) == [pattern]


def test_a_missing_backend():
    with patch("pyvisa.ResourceManager", side_effect=OSError("no library")), pytest.raises(LinkError, match="@ivi"):
        discover.list_resources("@ivi")


@pytest.mark.parametrize(("marlin_baud", "found"), [(250000, ("marlin", 250000, "Marlin 2.0")), (1, (None, 0, ""))])
def test_baud_rates_are_tried_with_questions_alone(marlin_baud, found):
    sent = set()

    def open_port(port, baud):
        line = "FIRMWARE_NAME:Marlin 2.0 SOURCE_CODE_URL:x" if baud == marlin_baud else None
        return Mock(write=sent.add, read_line=lambda wait_s: line)

    with patch("drivers.discover.SerialLink", open_port):
        assert discover.recognise_stage("COM3") == found
    assert {b"?", b"M115\n"} <= sent <= {b"?", b"M115\n", b"Q:\r\n"}


def test_flow_control_reaches_the_port():
    with patch("serial.serial_for_url", MagicMock()) as opener:
        SerialLink("COM3", baud=9600, rtscts=True)
    assert opener.call_args.kwargs["rtscts"] is True

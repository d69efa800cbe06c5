"""Lists what is plugged in, and recognises what answers. Nothing here moves a stage or changes a setting."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from time import monotonic
from typing import Any

from drivers import _grbl_replies, _infiniivision
from drivers._errors import LinkError
from drivers._numbered_trace_vna import COPPER_MOUNTAIN, ENA
from drivers._pna import KeysightPna
from drivers._rohde_schwarz_vna import RohdeSchwarzVna
from drivers._serial import SerialLink
from drivers._shot_dialogue import parse_status
from drivers._spectrum_analyzer import dialect_of
from drivers._stage_rules import USUAL_TIMEOUT_S
from drivers._visa import VisaLink

__all__ = ["list_ports", "list_resources", "recognise_receiver", "recognise_stage"]

_MARLIN = re.compile(r"FIRMWARE_NAME:(.*?Marlin.*?)( SOURCE_CODE_URL|$)")
_RECEIVERS: dict[str, Callable[[str], object]] = {
    "keysight-pna": KeysightPna.IDENTITY.match,
    "rohde-schwarz-vna": RohdeSchwarzVna.IDENTITY.match,
    "keysight-ena": ENA.match,
    "copper-mountain": COPPER_MOUNTAIN.match,
    "cross-domain": re.compile(r"ADVANTEST,\s*U38\d\d", re.IGNORECASE).match,
    "keysight-infiniivision": _infiniivision.IDENTITY.match,
    "spectrum-analyzer": dialect_of,
}


def list_ports() -> list[tuple[str, str]]:
    """The name and description of each serial port. None is opened."""
    from serial.tools import list_ports

    return sorted((port.device, port.description) for port in list_ports.comports())


def list_resources(backend: str = "@py", *, network: bool = False) -> list[str]:
    """VISA instruments on USB and GPIB. Only with `network` is the LAN searched too, by broadcast."""
    import pyvisa
    from pyvisa.constants import InterfaceType

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about optional packages
            manager: Any = pyvisa.ResourceManager(backend)
            if network or not type(manager.visalib).__module__.startswith("pyvisa_py"):
                return sorted(manager.list_resources(f"(USB|GPIB{'|TCPIP' if network else ''})?*INSTR"))
            # pyvisa-py broadcasts whatever the pattern, so its local buses are asked one by one.
            from pyvisa_py.sessions import Session  # type: ignore[import-untyped]

            return sorted(
                name
                for (bus, kind), session in Session.iter_valid_session_classes()
                if bus in (InterfaceType.usb, InterfaceType.gpib) and kind == "INSTR"
                for name in session.list_resources()
            )
    except Exception as error:  # each backend fails in its own way
        raise LinkError(
            f"Cannot list the instruments of the VISA backend {backend or '(default)'}: "
            f"{str(error).strip().rstrip('.')}. Check that it is installed."
        ) from error


def recognise_receiver(link: VisaLink) -> tuple[str | None, str]:
    """The driver's name, if there is one, and the identity. The link stays open. Silence is a LinkError."""
    identity = link.query("*IDN?")
    return next((name for name, fits in _RECEIVERS.items() if fits(identity)), None), identity


def recognise_stage(port: str, *, timeout_s: float = USUAL_TIMEOUT_S) -> tuple[str | None, int, str]:
    """The driver's name, baud rate and identity, or None, 0 and "". A port that cannot be opened is a LinkError.

    Opening a port restarts many boards, which then lose their position. A silent port takes about 6 times `timeout_s`.
    """
    for name, ask, baud, wait_s in (
        ("grbl", _ask_grbl, 115200, timeout_s),  # first, as its question needs no end of line
        *(("marlin", _ask_marlin, baud, 1.5 * timeout_s) for baud in (115200, 250000)),
        *(("optosigma-shot", _ask_shot, baud, timeout_s / 2) for baud in (9600, 38400, 19200, 4800)),
    ):
        try:
            link = SerialLink(port, baud=baud)
        except LinkError:
            if name == "grbl":
                raise
            continue  # not every adapter has every rate
        with closing(link):
            if identity := ask(link, wait_s):
                return name, baud, identity
    return None, 0, ""


def _ask_grbl(link: SerialLink, wait_s: float) -> str | None:
    if not any(isinstance(_grbl_replies.parse_reply(line), _grbl_replies.Status) for line in _ask(link, b"?", wait_s)):
        return None
    info: dict[str, str] = {}
    for line in _ask(link, b"$I\n", wait_s):
        if line == "ok" or line.startswith("error"):
            break
        info.update(re.findall(r"\[(VER|FIRMWARE):(.*?):?\]", line))
    return f"{info.get('FIRMWARE', 'Grbl')} {info.get('VER', '')}".strip()


def _ask_marlin(link: SerialLink, wait_s: float) -> str | None:
    name = next(filter(None, map(_MARLIN.search, _ask(link, b"M115\n", wait_s))), None)
    return name[1] if name else None


def _ask_shot(link: SerialLink, wait_s: float) -> str | None:
    status = next(filter(None, map(parse_status, _ask(link, b"Q:\r\n", wait_s))), None)
    return f"OptoSigma SHOT, {len(status.pulses)} axes" if status else None


def _ask(link: SerialLink, question: bytes, wait_s: float) -> Iterator[str]:
    """Three times over, since a board may be booting, or hold the end of an earlier question."""
    for _ in range(3):
        link.write(question)
        deadline = monotonic() + wait_s / 3
        while (left_s := deadline - monotonic()) > 0 and (line := link.read_line(left_s)) is not None:
            yield line

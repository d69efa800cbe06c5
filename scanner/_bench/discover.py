"""Finding instruments, and a bench file to start from."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import drivers
from scanner._bench.check import Finding
from scanner._bench.lock import holding
from scanner._errors import RunError

_ANSWER_S = 2.0
_ADVICE = "# Suggested by nfscan check. The figures are placeholders: docs/real-bench.md says how to find yours.\n"


@dataclass(frozen=True)
class Discovery:
    findings: list[Finding]
    bench_text: str


def discover(
    resources: Sequence[str] = (), ports: Sequence[str] = (), backend: str = "@py", network: bool = False
) -> Discovery:
    """Ask the given addresses who they are; without any, every serial port and VISA resource of this computer."""
    findings: list[Finding] = []
    if not resources and not ports:
        described = dict(drivers.discover.list_ports())
        ports = list(described)
        try:
            resources = drivers.discover.list_resources(backend, network=network)
        except drivers.DriverError as error:
            findings.append(Finding("receiver", "warning", str(error)))
    receivers = [_receiver(resource, backend, findings) for resource in resources]
    stages = [_stage(port, findings) for port in ports]
    if not resources:
        findings.append(
            Finding(
                "receiver", "warning", "None is listed. Name one on a LAN: --resource TCPIP::ADDRESS::5025::SOCKET."
            )
        )
    if not ports:
        findings.append(
            Finding("stage", "warning", "There is no serial port. Check the USB cable, or name one with --port.")
        )
    return Discovery(findings, _bench_text(next(filter(None, receivers), {}), next(filter(None, stages), {})))


def _receiver(resource: str, backend: str, findings: list[Finding]) -> dict[str, object]:
    try:
        with holding([resource]), closing(drivers.VisaLink(resource, backend=backend, timeout_s=_ANSWER_S)) as link:
            driver, identity = drivers.discover.recognise_receiver(link)
    except (drivers.DriverError, RunError) as error:
        findings.append(Finding("receiver", "warning", str(error)))
        return {}
    findings.append(
        Finding("receiver", "ok" if driver else "warning", f"{resource}: {identity} ({driver or 'no driver'})")
    )
    if driver is None:
        return {}
    mode = {} if driver in ("spectrum-analyzer", "keysight-infiniivision") else {"mode": "reference"}
    return {"driver": driver, "resource": resource, "backend": backend, **mode}


def _stage(port: str, findings: list[Finding]) -> dict[str, object]:
    try:
        with holding([port]):
            driver, baud, identity = drivers.discover.recognise_stage(port, timeout_s=_ANSWER_S / 2)
    except (drivers.DriverError, RunError) as error:
        findings.append(Finding("stage", "warning", str(error)))
        return {}
    what = f"{identity} ({driver}, {baud} baud)" if driver else "no known controller answers"
    findings.append(Finding("stage", "ok" if driver else "warning", f"{port}: {what}"))
    return {"driver": driver, "port": port, "baud": baud} if driver else {}


def _bench_text(receiver: dict[str, object], stage: dict[str, object]) -> str:
    import tomli_w

    receiver = receiver or {"driver": "keysight-pna", "resource": "TCPIP::ADDRESS::5025::SOCKET", "mode": "reference"}
    stage = stage or {"driver": "grbl", "port": "PORT"}
    # GRBL counts down from its switches, and the others up.
    origin = "-50 mm" if stage["driver"] == "grbl" else "50 mm"
    scale = {"units_per_mm": 1000} if stage["driver"] == "optosigma-shot" else {}
    axes = {name: {"axis": name.upper(), "origin": origin, **scale} for name in "xy"}
    limits = {name: ["-40 mm", "40 mm"] for name in "xy"}
    probe = {"field": "E", "orientation": "y"}
    return _ADVICE + tomli_w.dumps(
        {"receiver": receiver, "stage": {**stage, "speed": "8 mm/s", **axes}, "limits": limits, "probe": probe}
    )

"""A simulated bench for other programs to connect to."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from scanner._bench.simulated import ports_of, simulating
from scanner._calibration import Calibration
from scanner._files import PathLike
from scanner._settings.bench import Bench, parse_bench
from scanner._settings.reader import Document


@dataclass(frozen=True, kw_only=True)
class ServedBench:
    """Where the simulated instruments listen."""

    receiver_resource: str  # for pyvisa
    stage_port: str  # for pyserial's serial_for_url
    reference_stage_port: str | None
    bench_text: str  # a bench file that treats them as real


@contextmanager
def simulate(
    bench: PathLike, *, receiver_port: int = 0, stage_port: int = 0, pty: bool = False
) -> Iterator[ServedBench]:
    """Serve a bench file's simulated instruments on 127.0.0.1 while the block runs. Port 0 picks a free one."""
    document = Document.read(Path(bench))
    settings = parse_bench(document)
    if settings.simulation is None:
        raise document.mistake("simulation", "This bench is real. Name one that has a [simulation] section.")
    calibration = Calibration(settings.probe, document)
    with simulating(settings, calibration, receiver_port=receiver_port, stage_port=stage_port, pty=pty) as served:
        resource, ports = served.receiver_resource, ports_of(settings, served)
        yield ServedBench(
            receiver_resource=resource,
            stage_port=ports["probe"],
            reference_stage_port=ports.get("reference"),
            bench_text=_as_real(document, settings, resource, ports),
        )


def _as_real(document: Document, settings: Bench, resource: str, ports: dict[str, str]) -> str:
    import tomli_w

    table = document.table()
    del table["simulation"]
    table["receiver"].update(resource=resource, backend="@py")
    table["stage"].update(port=ports["probe"])
    if "reference" in ports:
        table["reference"]["stage"].update(port=ports["reference"])
    # The copy may be saved in another folder.
    for name, section in (("probe", settings.probe), ("receiver", settings.receiver)):
        table[name].update({key: value.as_posix() for key, value in section if isinstance(value, Path)})
    return tomli_w.dumps(table)

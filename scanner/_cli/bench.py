"""Commands that work with instruments, real or simulated."""

import time
from pathlib import Path
from typing import Annotated

import typer

import scanner
from scanner._cli.output import AsEvents, AsJson, Force, option_value, show, show_json, tell
from scanner._errors import InputError
from scanner._examples import DEMO_BENCH, DEMO_JOB, unused_demo_folder
from scanner._files import check_output, replacing
from scanner._units import FREQUENCY


def demo(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the files. [default: a new one]")] = None,
    force: Force = False,
) -> None:
    """Scan two simulated dipoles through the real drivers, find them and draw them."""
    from scanner._cli.watch import Terminal
    from scanner._storage.store import Companions

    folder = out or unused_demo_folder()
    scan_path, picture = folder / "scan.h5", folder / "sources.png"
    check_output(picture, force)
    tell("Scanning two half-wave dipoles at 2 GHz, on a simulated network analyzer and XY stage")
    with Terminal(as_events=False).attached() as hooks:
        scanner.run(DEMO_JOB, scan_path, force=force, **hooks)
    scanner.plot(scanner.open_result(Companions(scan_path).result), picture, force=force)
    show(f"Scan: {scan_path}\nPicture: {picture}\nNext: nfscan init copies example benches and jobs to start from.")


def check(
    bench: Annotated[
        Path | None, typer.Argument(metavar="[BENCH.toml]", help="Without it, look for instruments.")
    ] = None,
    frequency: Annotated[str | None, typer.Option(metavar="F", help="Also take one reading, such as at 2GHz.")] = None,
    resource: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Look at this VISA resource only.")] = None,
    port: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Look at this serial port only.")] = None,
    backend: Annotated[str, typer.Option(metavar="NAME", help="pyvisa's backend, for looking.")] = "@py",
    network: Annotated[bool, typer.Option("--network", help="Also look on the LAN, by broadcast.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Write the suggested bench file.")] = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Try every instrument of a bench, or find instruments and suggest a bench. Nothing moves."""
    if bench is None:
        _suggest(resource or [], port or [], backend, network, out, as_json, force)
        return
    if resource or port or network or out:
        raise InputError(
            "--resource, --port, --network and --out look for instruments. Leave out the bench file, or them."
        )
    frequency_hz = None if frequency is None else option_value("--frequency", frequency, FREQUENCY)
    findings = scanner.check_bench(bench, frequency_hz=frequency_hz)
    statuses = {finding.status for finding in findings}
    status = 2 if "mistake" in statuses else int("failed" in statuses)
    if as_json:
        show_json({"ok": not status, "findings": [vars(finding) for finding in findings]})
    else:
        _show_findings(findings)
        (tell if status else show)(f"{bench} is {'not ready: mend the above' if status else 'ready'}.")
    raise typer.Exit(status)


def _show_findings(findings: "list[scanner.Finding]") -> None:
    show("\n".join(f"{finding.status:8} {finding.part}: {finding.message}" for finding in findings))


def _suggest(
    resources: list[str], ports: list[str], backend: str, network: bool, out: Path | None, as_json: bool, force: bool
) -> None:
    from scanner._bench.discover import discover

    if out:
        check_output(out, force)
    found = discover(resources, ports, backend, network)
    if out:
        with replacing(out) as temporary:
            temporary.write_text(found.bench_text, encoding="utf-8")
    if as_json:
        show_json({"findings": [vars(finding) for finding in found.findings], "bench": found.bench_text})
    else:
        _show_findings(found.findings)
        show(f"\nBench file: {out}" if out else f"\n{found.bench_text}\nAdd --out FILE.toml to save this.")
    if (resources or ports) and not any(finding.status == "ok" for finding in found.findings):
        tell("Nothing was identified at the addresses given, so that bench file holds only placeholders.")
        raise typer.Exit(1)


def run(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml")],
    out: Annotated[Path | None, typer.Option(metavar="SCAN.h5", help="The scan to write.")] = None,
    bench: Annotated[Path | None, typer.Option(metavar="BENCH.toml", help="Instead of the job's own bench.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show path, duration and sampling; move nothing.")] = False,
    picture: Annotated[Path | None, typer.Option(metavar="FILE.png", help="With --dry-run: draw the path.")] = None,
    events: AsEvents = False,
    force: Force = False,
) -> None:
    """Measure a job. Ctrl-C stops the stage and leaves a scan that can be resumed."""
    if dry_run:
        preview = scanner.preview(job, bench=bench)
        if picture:
            scanner.plot(preview, picture, force=force)
        if events:
            figures = {"total": len(preview.points_m), "duration_s": preview.duration_s, "advice": preview.advice}
            show_json({"event": "preview", **figures})
        else:
            show(
                preview.text + (f"\nPicture:   {picture}" if picture else "\nAdd --picture FILE.png to draw the path.")
            )
        return
    if picture:
        raise InputError("--picture draws the path of a --dry-run. To draw a scan, use nfscan plot afterwards.")
    if out is None:
        raise InputError("The scan needs a name. Add --out SCAN.h5, or --dry-run to see the plan only.")
    from scanner._cli.watch import Terminal

    with Terminal(events).attached() as hooks:
        scan = scanner.run(job, out, bench=bench, force=force, **hooks)
    if not events:
        show(f"Scan: {out}, complete with {scan.total} points")


def resume(
    scan: Annotated[Path, typer.Argument(metavar="SCAN.h5")],
    bench: Annotated[Path | None, typer.Option(metavar="BENCH.toml", help="If the bench file has moved.")] = None,
    trust_position: Annotated[
        bool, typer.Option("--trust-position", help="A stage without homing is where its controller believes.")
    ] = False,
    events: AsEvents = False,
) -> None:
    """Finish a scan that was stopped, killed or cut off."""
    from scanner._cli.watch import Terminal

    with Terminal(events).attached() as hooks:
        finished = scanner.resume(scan, bench=bench, trust_position=trust_position, **hooks)
    if not events:
        show(f"Scan: {scan}, complete with {finished.total} points")


def sim(
    bench: Annotated[Path | None, typer.Argument(metavar="[BENCH.toml]", help="[default: the demo's bench]")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Write a bench file that reaches it.")] = None,
    receiver_port: Annotated[int, typer.Option(min=0, max=65535, help="TCP port; 0 picks a free one.")] = 0,
    stage_port: Annotated[int, typer.Option(min=0, max=65535, help="TCP port; 0 picks a free one.")] = 0,
    pty: Annotated[bool, typer.Option("--pty", help="Put the stage on a pseudo-terminal (not on Windows).")] = False,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Serve a simulated bench on this computer for other programs, until Ctrl-C."""
    from scanner._cli.watch import stop_signals

    bench = bench or DEMO_BENCH
    if out:
        check_output(out, force, (bench,))
    stops: list[bool] = []
    with (
        stop_signals(lambda: stops.append(True)),
        scanner.simulate(bench, receiver_port=receiver_port, stage_port=stage_port, pty=pty) as served,
    ):
        if out:
            with replacing(out) as temporary:
                temporary.write_text(served.bench_text, encoding="utf-8")
        addresses = {key: value for key, value in vars(served).items() if value and key != "bench_text"}
        if as_json:
            show_json(addresses)
        else:
            show("\n".join(f"{key.replace('_', ' ').capitalize()}: {value}" for key, value in addresses.items()))
        tell((f"{out} is a bench file for them. " if out else "") + "Ctrl-C ends the simulation.")
        while not stops:
            time.sleep(0.1)

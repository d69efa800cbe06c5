"""Tries the entries of a profile one by one on the instrument, to tell its owner which need correcting."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from drivers._analyzer_dialogue import AnalyzerDialogue
from drivers._errors import DriverError, InstrumentError, LinkError
from drivers._iq_layout import IqLayout
from drivers._profile import setup_keys
from drivers._visa import RecordError

_PATIENCE_S = 1.0  # an unknown query often gets no reply at all
_CENTRE_HZ, _BANDWIDTH_HZ, _SAMPLES, _RANGE_DBM, _SOURCE_DBM = 1.1e9, 1e6, 1024, 0.0, -30.0
_FRAMING = {"short": "data.sample_type", "long": "data.sample_type", "header": "data.header", "end": "data.end"}


@dataclass(frozen=True)
class ProfileTrial:
    key: str
    confirmed: bool  # as the profile says
    problem: str | None  # None: the instrument took it, which does not prove that it means what the profile thinks


class Trials:
    def __init__(self, dialogue: AnalyzerDialogue, layout: IqLayout) -> None:
        self._dialogue, self._layout, self._profile = dialogue, layout, dialogue.profile
        self._problems: dict[str, str | None] = {}
        self._errors_show = False

    def run(self, identity: str, recognised: bool) -> list[ProfileTrial]:
        self._problems = dict.fromkeys(("link.command_end", "link.reply_end", "identity.query"))  # it has answered
        self._problems["identity.pattern"] = None if recognised else f"It does not match {identity!r}."
        self._dialogue.within_s = _PATIENCE_S
        try:
            self._try_errors()
            self._try_generator()
            for key in setup_keys(self._profile):
                self._try_command(key)
            self._try_capture(self._try_settings())
        finally:
            self._dialogue.within_s = math.inf
        return [
            ProfileTrial(key, entry.confirmed, self._problems[key])
            for key, entry in self._profile.entries.items()
            if key in self._problems
        ]

    @contextmanager
    def _trying(self, key: str) -> Iterator[None]:
        self._problems[key] = None
        try:
            yield
        except DriverError as error:
            self._problems[key] = self._brief(key, error)
            with suppress(DriverError):
                self._dialogue.send("errors.clear")

    def _brief(self, key: str, error: DriverError) -> str:
        """The first sentence says what happened; the others give advice that the list of trials replaces."""
        if isinstance(error, LinkError) and "no complete answer" in str(error):
            return f"{self._profile[key]!r} got no answer."
        what = str(error).removeprefix(self._dialogue.name).partition(". ")[0].rstrip(".").strip()
        return f"With {self._profile[key]!r}: {what}."

    def _check_errors(self, key: str) -> None:
        if self._errors_show:
            self._dialogue.check_errors(key, busy_s=5 * _PATIENCE_S)

    def _try_errors(self) -> None:
        dialogue = self._dialogue
        with self._trying("errors.query"):
            dialogue.send("errors.clear")
            complains = dialogue.flag("errors.query", "errors.mask")
            self._problems["errors.clear"] = "It is refused, or leaves an error standing." if complains else None
            self._errors_show = not complains or not all(
                dialogue.flag("errors.query", "errors.mask") for _ in range(20)
            )
            self._problems["errors.mask"] = None if self._errors_show else "It finds an error in every reply."
        if not self._errors_show:
            self._problems.setdefault("errors.clear", "It cannot be judged until errors.query works.")
        elif self._problems["errors.clear"]:
            self._errors_show = False  # sent after each failure, it would cast blame on the next entry

    def _try_command(self, key: str, **values: float) -> bool:
        if self._profile[key]:
            with self._trying(key):
                self._dialogue.send(key, **values)
                self._check_errors(key)
                if not self._errors_show:
                    self._problems[key] = "It cannot be judged until the entries under [errors] work."
        return not self._problems.get(key)

    def _try_query(self, key: str) -> float | None:
        if self._profile[key]:
            with self._trying(key):
                try:
                    value = self._dialogue.numbers(key)[0]
                except InstrumentError:
                    self._check_errors(key)  # a refusal says more than the stale reply that came with it
                    raise
                self._check_errors(key)
                return value
        return None

    def _try_generator(self) -> None:
        turned_off = self._try_command("generator.off")
        if self._try_query("generator.query") and turned_off:
            self._problems["generator.off"] = "The generator is still on after it, says generator.query."
        if not any(self._problems.get(key) for key in ("generator.off", "generator.query")):
            self._try_command("generator.level", dbm=_SOURCE_DBM)
        elif self._profile["generator.level"]:  # on some instruments, setting a level turns the generator on
            self._problems["generator.level"] = "It is not tried until generator.off and generator.query work."
        if self._profile["generator.level"] and not self._problems["generator.level"]:
            self._try_command("generator.off")

    def _try_settings(self) -> int | None:
        """Returns the record's length, if that is known."""
        bandwidth_hz = min(_BANDWIDTH_HZ, self._profile["bandwidth.most_hz"])
        rate_hz = bandwidth_hz * self._profile["rate.per_bandwidth"]
        self._try_setting("centre", _CENTRE_HZ - 1, _CENTRE_HZ + 1, hz=_CENTRE_HZ)
        self._try_setting("bandwidth", 0.999 * bandwidth_hz, 10 * bandwidth_hz, hz=bandwidth_hz)
        rate_hz = self._try_setting("rate", rate_hz / 2, 10 * rate_hz, hz=rate_hz) or rate_hz
        samples = self._try_setting("samples", _SAMPLES / 2, 2 * _SAMPLES, samples=_SAMPLES, seconds=_SAMPLES / rate_hz)
        self._try_setting("range", _RANGE_DBM - 1, _RANGE_DBM + 1, dbm=_RANGE_DBM)
        if samples is None and not self._problems["samples.set"]:
            return _SAMPLES
        return round(samples) if samples and 1 <= samples <= 1e7 else None

    def _try_setting(self, section: str, low: float, high: float, **values: float) -> float | None:
        was_set = self._try_command(f"{section}.set", **values)
        got = self._try_query(f"{section}.query")
        if was_set and got is not None and not low <= got <= high:
            asked = next(iter(values.values()))
            self._problems[f"{section}.query"] = (
                f"It gives {got:.12g} after {section}.set asked for {asked:.12g}. Check both, and their units."
            )
            return None
        return got

    def _try_capture(self, samples: int | None) -> None:
        dialogue, problems = self._dialogue, self._problems
        self._try_query("capture.done_query")
        self._try_command("capture.start")
        if hindrance := next((key for key in ("capture.start", "capture.done_query") if problems[key]), None):
            problems["capture.done_mask"] = problems["capture.done_when"] = f"It is not tried until {hindrance} works."
        else:
            with self._trying("capture.done_mask"):
                dialogue.await_capture(2 * _PATIENCE_S)
            problems["capture.done_when"] = problems["capture.done_mask"] and "Either it or capture.done_mask is wrong."
        self._try_query("overload.query")
        self._try_query("data.scale_query")
        if problems["capture.start"] or samples is None:
            problems["data.query"] = "It is not tried until capture.start and the entries under [samples] work."
        else:
            self._try_data(samples)

    def _try_data(self, samples: int) -> None:
        layout, problems = self._layout, self._problems
        with self._trying("data.query"):
            try:
                records = list(self._dialogue.records(samples, layout.record_bytes(samples)))
            except RecordError as error:
                self._check_errors("data.query")
                problems[_FRAMING[error.fault]] = f"Asked for {samples} samples, {error}."
                return
            self._check_errors("data.query")
            problems |= dict.fromkeys((*_FRAMING.values(), "data.channels", "data.byte_order"))
            if layout.seems_swapped(records[0]):
                problems["data.byte_order"] = "The samples make more sense in the other order."
            elif layout.fault(records[0]) == "invalid":
                problems["data.sample_type"] = "Some samples are no numbers."
            if len(records) == 2 and records[0] == records[1]:
                problems["data.query"] = "It gives the same record for both channels."

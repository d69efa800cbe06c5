"""Two-channel IQ analyzers in the manner of the Advantest U3872 as a Digitizer. Every string comes from a profile."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict

from drivers._analyzer_dialogue import AnalyzerDialogue
from drivers._captures import Freshness, check_window
from drivers._errors import BadCaptureError, DriverError, InstrumentError, LinkError
from drivers._iq_layout import Codes, IqLayout
from drivers._profile import Profile, setup_keys
from drivers._profile_trial import ProfileTrial, Trials
from drivers._protocols import Capture, Description, Sampled, Window
from drivers._visa import RecordError, VisaLink

_CENTRE_TOLERANCE_HZ = 1.0
_RANGE_TOLERANCE_DB = 10.0
_CAPTURE_SLACK_S = 10.0
_COURTESY_S = 1.0  # for turning off a generator that was never turned on


class CrossDomainAnalyzer:
    """Connecting only asks the identity; one that does not fit the profile is refused by configure().

    After any failure but a BadCaptureError the generator is off, and the analyzer must be configured again.
    """

    def __init__(self, link: VisaLink, profile: Profile, *, probe_channel: int = 2, reference_channel: int = 1) -> None:
        self._link, self._profile = link, profile
        self._layout = IqLayout(profile)
        self._window: Window | None = None
        self._warnings: list[str] = []
        self._generator_may_be_on = self._closed = False
        try:
            self._dialogue = AnalyzerDialogue(link, profile, (probe_channel, reference_channel))
            self._name = self._dialogue.name
            if {probe_channel, reference_channel} != {1, 2}:
                raise InstrumentError(
                    f"{self._name} needs channels 1 and 2 for probe and reference, in either order, "
                    f"not {probe_channel} and {reference_channel}."
                )
            self._identity = self._dialogue.text("identity.query")
        except BaseException:
            link.close()
            raise
        self._recognised = bool(re.search(profile["identity.pattern"], self._identity, re.IGNORECASE))
        self._freshness = Freshness(self._name)

    def describe(self) -> Description:
        probe_channel, reference_channel = self._dialogue.channels
        settings = {
            "profile": self._profile.name,
            "profile_entries": {key: entry.value for key, entry in self._profile.entries.items()},
            "probe_channel": probe_channel,
            "reference_channel": reference_channel,
            **(asdict(self._window) if self._window else {}),
        }
        return Description(self._identity, settings, (*self._profile_warnings(), *self._warnings))

    def configure(self, window: Window) -> Window:
        with self._generator_off_on_failure():
            dialogue, is_in_mode = self._dialogue, self._window is not None
            self._window = None
            self._check_request(window)
            dialogue.send("errors.clear")
            self._turn_generator_off()
            if not is_in_mode:
                for key in setup_keys(self._profile):
                    dialogue.command(key)
            granted = self._apply(window)
            self._check_granted(window, granted)
            if window.source_dbm is not None:
                dialogue.command("generator.level", dbm=window.source_dbm)
                self._generator_may_be_on = True
                dialogue.command("generator.on")
                if not dialogue.number("generator.query"):
                    raise InstrumentError(f"{self._name} left its generator off. {dialogue.blame('generator.on')}")
            self._window = granted
            return granted

    def capture(self, sampled: Sampled = None) -> Capture:
        with self._generator_off_on_failure():
            dialogue, window = self._dialogue, self._window
            if window is None or window.sample_rate_hz is None:
                raise InstrumentError(f"{self._name} is not set up, or has failed since. Configure it first.")
            dialogue.send("capture.start")
            slack_s = min(_CAPTURE_SLACK_S, self._link.timeout_s)
            dialogue.await_capture(2 * window.samples / window.sample_rate_hz + slack_s)
            overloaded = dialogue.flag("overload.query", "overload.mask")
            scales = dialogue.numbers("data.scale_query") or [1.0]
            self._check_unchanged(window)
            dialogue.check_errors("capture.start", "capture.done_query", "overload.query", "data.scale_query")
            if overloaded:
                raise self._clipped(window)
            if sampled:
                sampled()
            probe, reference = self._read(window)
            return Capture(
                self._layout.volts(probe, window.range_dbm, scales[0]),
                self._layout.volts(reference, window.range_dbm, scales[-1]),
                window.sample_rate_hz,
            )

    def try_profile(self) -> list[ProfileTrial]:
        """Try the profile's entries, in its order. The analyzer must be configured afterwards.

        Left out are generator.on, which is never sent, and what only a known signal can prove, such as data.q_sign.
        """
        with self._generator_off_on_failure():
            self._window = None
            trials = Trials(self._dialogue, self._layout).run(self._identity, self._recognised)
            if self._generator_may_be_on:
                self._turn_generator_off()
            return trials

    def close(self) -> None:
        if self._closed:
            return
        self._window = None
        try:
            if not self._leave_generator_off():
                raise LinkError(self._rf_warning())
        finally:
            self._closed = True
            self._link.close()

    def _profile_warnings(self) -> Iterator[str]:
        name, entries = self._profile.name, self._profile.entries.values()
        if unconfirmed := sum(not entry.confirmed for entry in entries):
            yield (
                f'{unconfirmed} of the {len(entries)} entries of the profile "{name}" are unconfirmed. Correct them '
                f"from the instrument's manual before trusting a result."
            )
        identity = self._identity.upper()
        borrowed = [
            entry.model
            for entry in entries
            if entry.confirmed and not any(model.strip() in identity for model in entry.model.upper().split(","))
        ]
        if borrowed:
            models = sorted({model.strip() for listed in borrowed for model in listed.split(",")})
            yield f'{len(borrowed)} entries of "{name}" are confirmed only for other models: {", ".join(models)}.'

    def _check_request(self, window: Window) -> None:
        blame = self._dialogue.blame
        if not self._recognised:
            raise InstrumentError(
                f"The instrument at {self._link.resource} calls itself {self._identity!r}, which does not fit its "
                f"profile. Check the address. {blame('identity.pattern')}"
            )
        check_window(self._name, window)
        if window.bandwidth_hz > (most_hz := self._profile["bandwidth.most_hz"]):
            raise InstrumentError(
                f"{self._name} captures at most {most_hz / 1e6:g} MHz, not {window.bandwidth_hz / 1e6:g} MHz. "
                f"Narrow the bandwidth, or scan each part of the band by itself."
            )
        if window.source_dbm is not None and not self._profile["generator.on"]:
            raise InstrumentError(
                f"{self._name} has no tracking generator. Let the device radiate by itself. {blame('generator.on')}"
            )

    def _apply(self, window: Window) -> Window:
        dialogue = self._dialogue
        dialogue.command("centre.set", hz=window.centre_hz)
        dialogue.command("bandwidth.set", hz=window.bandwidth_hz)
        bandwidth_hz = self._read_back("bandwidth.query")
        dialogue.command("rate.set", hz=window.sample_rate_hz or bandwidth_hz * self._profile["rate.per_bandwidth"])
        if not (rate_hz := self._read_back("rate.query")) > 0:
            raise InstrumentError(f"{self._name} gives {rate_hz:g} as its sample rate. {dialogue.blame('rate.query')}")
        dialogue.command("samples.set", samples=window.samples, seconds=window.samples / rate_hz)
        dialogue.command("range.set", dbm=window.range_dbm)
        return Window(
            centre_hz=self._read_back("centre.query"),
            bandwidth_hz=self._read_back("bandwidth.query"),  # again, as the rate may have narrowed it
            samples=round(self._read_back("samples.query")),
            sample_rate_hz=rate_hz,
            range_dbm=self._read_back("range.query"),
            source_dbm=window.source_dbm,
        )

    def _read_back(self, key: str) -> float:
        value = self._dialogue.number(key)
        self._dialogue.check_errors(key)
        return value

    def _check_granted(self, asked: Window, granted: Window) -> None:
        for section, wanted, got, fits in (
            ("centre", asked.centre_hz, granted.centre_hz, _same_centre(asked.centre_hz, granted.centre_hz)),
            ("bandwidth", asked.bandwidth_hz, granted.bandwidth_hz, granted.bandwidth_hz > 0.999 * asked.bandwidth_hz),
            ("samples", asked.samples, granted.samples, asked.samples / 2 <= granted.samples <= 2 * asked.samples),
            (
                "range",
                asked.range_dbm,
                granted.range_dbm,
                abs(granted.range_dbm - asked.range_dbm) < _RANGE_TOLERANCE_DB,
            ),
        ):
            if not fits:
                raise InstrumentError(
                    f"{self._name} set its {section} to {got:.12g} when asked for {wanted:.12g}. Choose a value within "
                    f"its range. {self._dialogue.blame(f'{section}.set', f'{section}.query')}"
                )
        self._warnings = []
        rate_hz = granted.sample_rate_hz or math.inf
        if not math.isclose(rate_hz, asked.sample_rate_hz or rate_hz, rel_tol=1e-6):
            self._warnings.append(f"The sample rate was rounded from {asked.sample_rate_hz:g} Hz to {rate_hz:g} Hz.")
        if rate_hz < granted.bandwidth_hz:
            self._warnings.append(
                f"The sample rate, {rate_hz:g} Hz, is below the bandwidth, {granted.bandwidth_hz:g} Hz, so signals "
                f"more than {rate_hz / 2:g} Hz from the centre alias."
            )
        if not self._profile["overload.query"]:
            self._warnings.append("The profile has no overload.query, so an overload may go unnoticed.")

    def _check_unchanged(self, window: Window) -> None:
        """These two would spoil the data without a trace, and a preset changes them."""
        for key, wanted in (("centre.query", window.centre_hz), ("range.query", window.range_dbm)):
            if (got := self._dialogue.number(key)) != wanted:
                raise InstrumentError(
                    f"{self._name} is not as it was set up: {key} gives {got:.12g}, not {wanted:.12g}. It may have "
                    f"been preset, restarted or operated by someone else. Configure it again."
                )

    def _read(self, window: Window) -> list[Codes]:
        """The probe's codes, then the reference's."""
        dialogue, layout = self._dialogue, self._layout
        channels: list[Codes] = []
        try:
            for record in dialogue.records(window.samples, layout.record_bytes(window.samples)):
                self._freshness.check(record)
                if (fault := layout.fault(record)) == "clipped":
                    raise self._clipped(window)
                if fault:
                    raise BadCaptureError(
                        f"{self._name} sent samples that are no numbers. Take the capture again; if that goes on: "
                        f"{dialogue.blame('data.sample_type', 'data.byte_order')}",
                        "truncated",
                    )
                channels += layout.split(record)
        except RecordError as error:
            # The link has dropped the rest of the record. A retake is of use only if nothing else is wrong.
            dialogue.check_errors("data.query")
            self._check_unchanged(window)
            raise BadCaptureError(
                f"{self._name} spoilt a record: {error}. Take the capture again; if that goes on: "
                f"{dialogue.blame('data.sample_type', 'data.header', 'data.end')}",
                error.reason,
            ) from error
        return channels[::-1] if layout.channels_in_record == 2 and dialogue.channels[0] == 2 else channels

    def _clipped(self, window: Window) -> BadCaptureError:
        return BadCaptureError(
            f"{self._name} was overloaded at a range of {window.range_dbm:g} dBm. Raise the range, or add attenuation.",
            "clipped",
        )

    def _turn_generator_off(self) -> None:
        dialogue = self._dialogue
        if self._profile["generator.off"]:
            dialogue.command("generator.off")
        if self._profile["generator.query"] and self._read_back("generator.query"):
            self._generator_may_be_on = True
            raise InstrumentError(f"{self._name} has its generator on. {dialogue.blame('generator.off')}")
        self._generator_may_be_on = False

    def _leave_generator_off(self) -> bool:
        """False if it may still be on. The first attempt may only find that the connection is dead."""
        dialogue = self._dialogue
        if self._closed or not (self._profile["generator.off"] and (self._recognised or self._generator_may_be_on)):
            return not self._generator_may_be_on
        dialogue.within_s = math.inf if self._generator_may_be_on else _COURTESY_S
        try:
            for _ in range(2):
                with suppress(DriverError):
                    dialogue.send("generator.off")
                    dialogue.send("errors.clear")
                    if self._profile["generator.query"]:
                        self._generator_may_be_on = bool(self._read_back("generator.query"))
                if not self._generator_may_be_on:
                    return True
            return False
        finally:
            dialogue.within_s = math.inf

    @contextmanager
    def _generator_off_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BadCaptureError:
            raise
        except BaseException as error:
            self._window = None
            if self._leave_generator_off():
                raise
            if isinstance(error, DriverError):
                raise type(error)(f"{error} {self._rf_warning()}") from error
            error.add_note(self._rf_warning())
            raise

    def _rf_warning(self) -> str:
        return f"{self._name} did not confirm RF off, so RF may still be on: turn its generator off at the front panel."


def _same_centre(asked_hz: float, got_hz: float) -> bool:
    return abs(asked_hz - got_hz) <= _CENTRE_TOLERANCE_HZ

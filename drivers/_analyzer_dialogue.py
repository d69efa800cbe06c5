"""Talking to an analyzer by the keys of its profile, so that every failure names an entry."""

import math
import re
import time
from collections.abc import Iterator

from drivers._errors import InstrumentError, LinkError
from drivers._profile import Profile, names_channel, spell
from drivers._visa import RecordError, VisaLink

# Advantest puts a blank for a plus sign, in exponents too. A header may come first, and a unit or a text after.
_NUMBER = re.compile(r"(?:[A-Z_:]+\s+|[A-Z_:]+(?=-))?([-+]?\s*(?:\d+\.?\d*|\.\d+)(?:E[-+ ]?\d+)?)\s*(?:[A-Z]*|,.*)")
_WORDS = {"OFF": 0.0, "ON": 1.0}
_SCPI_NOT_A_NUMBER = 9.9e37
_EVENT_NAMES = {32: "command error", 16: "execution error", 8: "device error", 4: "query error"}
_SETTLING_S = 10.0  # a change of mode or frequency can set off an alignment
_HASTY_POLLS = 2
_FIRST_NAP_S, _LONGEST_NAP_S = 0.0002, 0.05


class AnalyzerDialogue:
    """A message never holds two queries, since on an Advantest the later replaces the earlier."""

    def __init__(self, link: VisaLink, profile: Profile, channels: tuple[int, int]) -> None:
        self.name = f"The analyzer at {link.resource}"
        self.profile = profile
        self.channels = channels
        self.within_s = math.inf  # caps the wait for a reply
        self._link = link
        self._understood: set[str] = set()  # keys of queries
        link.set_terminators(command=profile["link.command_end"], reply=profile["link.reply_end"])

    def send(self, key: str, **values: float) -> None:
        """To each channel, if the entry names one."""
        for message in self._messages(key, values):
            self._link.write(message)

    def command(self, key: str, **values: float) -> None:
        self.send(key, **values)
        self.check_errors(key, busy_s=_SETTLING_S)

    def text(self, key: str) -> str:
        return self._query(key, spell(self.profile[key], {}), 0.0)

    def numbers(self, key: str, busy_s: float = 0.0) -> list[float]:
        """One for each channel, if the entry names one."""
        self._guard_first_use(key)
        numbers = [self._number(key, self._query(key, message, busy_s)) for message in self._messages(key, {})]
        self._understood.add(key)
        return numbers

    def number(self, key: str) -> float:
        first, *others = self.numbers(key)
        if others and others != [first]:
            raise InstrumentError(
                f"{self.name} gives {first:.12g} for one channel and {others[0]:.12g} for the other. {self.blame(key)}"
            )
        return first

    def flag(self, query_key: str, mask_key: str, busy_s: float = 0.0) -> bool:
        return any(round(number) & self.profile[mask_key] for number in self.numbers(query_key, busy_s))

    def check_errors(self, *keys: str, busy_s: float = 0.0) -> None:
        reply = self._query("errors.query", spell(self.profile["errors.query"], {}), busy_s)
        if bits := round(self._number("errors.query", reply)) & self.profile["errors.mask"]:
            is_event_register = "ESR" in self.profile["errors.query"].upper()
            kinds = "".join(f", {text}" for bit, text in _EVENT_NAMES.items() if is_event_register and bits & bit)
            raise InstrumentError(
                f"{self.name} reports an error ({reply}{kinds}). Check that the settings are within its ranges. "
                f"{self.blame(*keys)}"
            )

    def await_capture(self, allowed_s: float) -> None:
        done_if_set = self.profile["capture.done_when"] == "set"
        started, polls = time.monotonic(), 0
        while self.flag("capture.done_query", "capture.done_mask", busy_s=allowed_s) != done_if_set:
            polls, waited_s = polls + 1, time.monotonic() - started
            if polls == _HASTY_POLLS + 1:  # a capture that was refused never ends
                self.check_errors("capture.start", "capture.done_query")
            if waited_s > allowed_s and polls > _HASTY_POLLS:
                raise InstrumentError(
                    f"{self.name} had not ended its capture after {waited_s:.1f} s. Check that it needs no trigger. "
                    f"{self.blame('capture.done_query', 'capture.done_mask', 'capture.done_when')}"
                )
            if polls >= _HASTY_POLLS:
                time.sleep(min(max(_FIRST_NAP_S, waited_s / 8), _LONGEST_NAP_S))

    def records(self, samples: int, size: int) -> Iterator[memoryview]:
        """One for each channel, or one for both."""
        profile = self.profile
        self._guard_first_use("data.query")
        for message in self._messages("data.query", {"samples": samples}):
            try:
                record = self._link.query_record(
                    message,
                    size=size,
                    header=profile["data.header"] == "block",
                    end=profile["data.end"].encode(),
                    pause_s=profile["data.pause_s"],
                    within_s=self.within_s,
                )
            except RecordError:
                raise
            except LinkError as error:
                raise LinkError(f"{error} {self.blame('data.query')}") from error
            self._understood.add("data.query")
            yield record

    def blame(self, *keys: str) -> str:
        entries = [(key, self.profile.entries[key]) for key in keys]
        listed = ", ".join(f"{key} = {e.value!r}{'' if e.confirmed else ' (unconfirmed)'}" for key, e in entries)
        return f'Compare the profile "{self.profile.name}" with the manual: {listed}.'

    def _guard_first_use(self, key: str) -> None:
        """An Advantest answers an unknown query with the one in force. The identity cannot pass for a value."""
        if key not in self._understood and self.profile[key]:
            self.text("identity.query")

    def _messages(self, key: str, values: dict[str, float]) -> list[str]:
        if not (template := self.profile[key]):
            return []
        channels = self.channels if names_channel(template) else self.channels[:1]
        return [spell(template, {**values, "channel": channel}) for channel in channels]

    def _query(self, key: str, message: str, busy_s: float) -> str:
        try:
            return self._link.query(message, busy_s=busy_s, within_s=self.within_s)
        except LinkError as error:
            raise LinkError(f"{error} {self.blame(key)}") from error

    def _number(self, key: str, reply: str) -> float:
        if reply.upper() in _WORDS:
            return _WORDS[reply.upper()]
        match = _NUMBER.fullmatch(reply.upper())
        if match and abs(value := float("".join(match[1].split()))) < _SCPI_NOT_A_NUMBER:
            return value
        raise InstrumentError(f"{self.name} sent {reply[:80]!r} in place of a number. {self.blame(key)}")

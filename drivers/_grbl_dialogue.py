"""Keeping in step with a GRBL controller: who answered what, and whether it has restarted meanwhile."""

from collections.abc import Iterator
from threading import Event
from time import monotonic

from drivers._errors import HeldError, InstrumentError, LinkError, PositionLostError
from drivers._grbl_replies import Alarm, Banner, Ok, Refusal, Reply, Status, Text, parse_reply
from drivers._serial import SerialLink
from drivers._stage_rules import CANCEL_CHECK_S, check_not_cancelled

_REPORT, _HOLD, _RESET = b"?", b"!", b"\x18"

_POLL_S = 0.2  # GRBL asks for at most five reports a second
_ATTEMPTS = 3  # to get a report, within the timeout
_LONGEST_BRAKING_S = 60.0
# In waits for an answer. Few and far apart, since every byte keeps some boot loaders waiting.
_WAITS_BEFORE_RESET = (0.5, 2.0, 0.5)
_WAITS_AFTER_RESET = (1.0, 2.0, 2.0, 2.0)

_BRAKED = {"Hold:0", "Door:0", "Door:1"}
_MOTIONLESS_MODES = {"Alarm", "Check", "Sleep", "Tool"}


class Dialogue:
    def __init__(self, link: SerialLink, cancel: Event | None, timeout_s: float) -> None:
        self.name = f"The stage on {link.port}"
        self.lost: str | None = None  # why the coordinates mean nothing; only homing mends that
        self.work_offset: tuple[str, ...] | None = None
        self._silence_s, self._answer_s = timeout_s, timeout_s / _ATTEMPTS
        self.poll_s = _POLL_S * min(1.0, self._answer_s)
        self._link = link
        self._cancel = cancel
        self._needs_reset = False  # after a limit alarm nothing else is heard
        self._error_sticks = False
        self._last_text = ""

    def connect(self) -> Status:
        """Find the controller, booting or not, and clear what an earlier program left in it."""
        if not any(self._poll(waits * self._answer_s) for waits in _WAITS_BEFORE_RESET):
            self._link.write(_RESET)  # silent after a limit alarm, or in the middle of homing
            if not any(self._poll(waits * self._answer_s) for waits in _WAITS_AFTER_RESET):
                heard = f"; it sent {self._last_text[:80]!r}" if self._last_text else ""
                raise LinkError(
                    f"No GRBL 1.1 controller answers on {self._link.port}{heard}. Check the port, the baud rate "
                    f"(usually 115200), the controller's power and its firmware."
                )
        self._needs_reset = False
        # Only a reset discards half a line; a newline would run it.
        status = self.halt()
        self.lost = None  # an alarm that still stands shows in every report
        return status

    def catch_up(self, wait_s: float = 0.0) -> None:
        """Take note of whatever has come unasked."""
        give_up = monotonic() + wait_s + self._answer_s
        for _ in self._replies(wait_s):
            pass
        while self._next(0.0) is not None and monotonic() < give_up:
            pass

    def check_position_kept(self) -> None:
        if self.lost is not None:
            raise PositionLostError(
                f"{self.name} {self.lost}, so its position is unknown. Clear any obstruction and home it, or "
                f"restart the controller if it has no homing switches."
            )

    def check_not_cancelled(self) -> None:
        check_not_cancelled(self.name, self._cancel)

    def status(self) -> Status:
        for _ in range(_ATTEMPTS):
            if status := self._poll(self._answer_s):
                return status
            if self._needs_reset:
                self.check_position_kept()
        raise self._silence()

    def request(self, line: str) -> list[str] | None:
        """Send a line that moves nothing. Return its text, or None if its `ok` was lost."""
        self._link.write(f"{line}\n".encode())
        text: list[str] = []
        for reply in self._replies(self._silence_s):
            match reply:
                case Ok():
                    return text
                case Refusal():
                    raise self._refused(line, reply)
                case Text(content) if content:
                    text.append(content)
        return None

    def clear_sticky_error(self) -> None:
        """grblHAL repeats an error for every line, until an empty one."""
        if self._error_sticks:
            self._error_sticks = False
            self.request("")

    def supervise(self, line: str, timeout_s: float, *, homing: bool = False) -> bool:
        """Send a line and watch the stage until its `ok`. Return False if it stands still and none comes."""
        self._link.write(f"{line}\n".encode())
        started = polled = heard = monotonic()
        still_since: float | None = None
        while (now := monotonic()) < started + timeout_s:
            self.check_not_cancelled()
            if now >= polled + self.poll_s:
                self._link.write(_REPORT)
                polled = now
            reply = self._next(min(CANCEL_CHECK_S, self.poll_s))
            self.check_position_kept()  # first, since the ok that follows an alarm is false
            match reply:
                case Ok():
                    return True
                case Refusal():
                    raise self._refused(line, reply)
                case Status(mode="Run" | "Home"):
                    heard, still_since = now, None
                case Status() if reply.mode == "Idle" or (homing and reply.mode == "Alarm"):
                    heard, still_since = now, now if still_since is None else still_since
                    if now >= still_since + self._answer_s:
                        return False
                case Status():
                    self.check_idle(reply)
                case None if not homing and now > heard + self._silence_s:  # homing answers nothing until it ends
                    raise self._silence()
        raise InstrumentError(
            f'{self.name} had not finished "{line}" in the time allowed, {timeout_s:.0f} s. Check for an obstruction '
            f"or a lowered feed override, then home it."
        )

    def check_idle(self, status: Status) -> None:
        if status.mode == "Alarm":
            self.lost = self.lost or "is locked by an alarm, or has not been homed since power-up"
            self.check_position_kept()
        if status.mode != "Idle":
            remedy = {"Door": "Close the safety door", "Hold": "Release the feed hold"}.get(
                status.mode, "Check that nothing else is controlling it"
            )
            kind = HeldError if status.mode in ("Door", "Hold") else InstrumentError
            raise kind(f"{self.name} is in state {status.state}. {remedy}, then connect again.")

    def halt(self, *, homing: bool = False) -> Status:
        """Brake, then reset, which empties every queue. Homing ignores a hold, so there the reset is the brake."""
        if not homing:
            self._brake()
        if self._needs_reset:
            self.catch_up(self.poll_s)  # failed homing resets by itself; that banner must not pass for ours
        for _ in range(2):
            status = self._reset()
            if status.mode not in ("Hold", "Run", "Jog", "Home"):
                return status
        raise InstrumentError(f"{self.name} is still in state {status.state} after a reset. Switch it off and on.")

    def _brake(self) -> None:
        self._link.write(_HOLD)
        started = heard = monotonic()
        previous: Status | None = None
        while not self._needs_reset and monotonic() < min(started + _LONGEST_BRAKING_S, heard + self._silence_s):
            status = self._poll(self._answer_s)
            if status is None:
                continue
            heard = monotonic()
            if status.state in _BRAKED or status.mode in _MOTIONLESS_MODES or status.mode == "Home":
                return
            if status.mode == "Idle":  # also said of a move that is just about to start
                if previous and previous.mode == "Idle" and previous.coordinates == status.coordinates:
                    return
            else:
                if previous and status.mode in ("Run", "Jog"):
                    self._link.write(_HOLD)  # noise may have taken the first
                self.catch_up(self.poll_s)
            previous = status

    def _reset(self) -> Status:
        self._link.write(_RESET)
        self.work_offset = None
        # FluidNC's banner can be any text, so go on without one.
        any(isinstance(reply, Banner) for reply in self._replies(self._answer_s, resetting=True))
        for _ in range(_ATTEMPTS):
            if status := self._poll(self._answer_s, resetting=True):
                self._needs_reset = self._error_sticks = False
                return status
        raise self._silence()

    def _poll(self, wait_s: float, *, resetting: bool = False) -> Status | None:
        self._link.write(_REPORT)
        for reply in self._replies(wait_s, resetting=resetting):
            if isinstance(reply, Status):
                return reply
            if isinstance(reply, Banner):
                self._link.write(_REPORT)  # a restart forgets the question
        return None

    def _replies(self, wait_s: float, *, resetting: bool = False) -> Iterator[Reply]:
        deadline = monotonic() + wait_s
        while (left_s := deadline - monotonic()) > 0 and (reply := self._next(left_s, resetting=resetting)):
            yield reply

    def _next(self, wait_s: float, *, resetting: bool = False) -> Reply | None:
        """Every line passes here, so that no alarm, restart or offset is missed."""
        line = self._link.read_line(wait_s)
        if line is None:
            return None
        reply = parse_reply(line)
        match reply:
            case Alarm():
                self.lost = self.lost or f"raised {reply}"
                self._needs_reset = True
            case Banner():
                self.work_offset = None
                if not resetting:
                    self.lost = self.lost or "has restarted"
            case Refusal():
                self._error_sticks = True
            case Status(work_offset=offset) if offset:
                self.work_offset = offset
            case Text(content) if content:
                self._last_text = content
        return reply

    def _refused(self, line: str, refusal: Refusal) -> InstrumentError:
        return InstrumentError(
            f'{self.name} refused "{line}" with {refusal}. Check the axes against the firmware\'s settings, and the '
            f"cable for interference."
        )

    def _silence(self) -> LinkError:
        return LinkError(
            f"{self.name} has sent no status report for {self._silence_s:.3g} s. Check its cable, its power and "
            f"its limit switches, then connect and home again."
        )

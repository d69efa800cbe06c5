"""A GRBL 1.1h or grblHAL controller, as seen from its serial line. Time is passed in."""

import math
from collections.abc import Generator

from sim_backends import _grbl_firmware as fw
from sim_backends._carriage import Carriage, Vector
from sim_backends._gcode import NUMBER, Interpreter, LineBuffer
from sim_backends._grbl_firmware import Alarm, Error, Refusal
from sim_backends._grbl_motion import Planner
from sim_backends._grbl_reports import Reporter

# The work of one line. It yields the time at which to go on, or _ANY_CHANGE to look again after each event.
Task = Generator[float, None, None]
_ANY_CHANGE = math.inf

_STATUS, _HOLD, _RESUME, _RESET, _CANCEL_JOG = b"?!~\x18\x85"


class GrblController:
    one_client = True

    def __init__(self, firmware: fw.Firmware, settings: fw.Settings, carriage: Carriage) -> None:
        self.carriage = carriage
        self._firmware, self._settings, self._hal = firmware, settings, firmware.hal
        self._planner = Planner(carriage, settings)
        self._gcode = Interpreter(carriage.letters, firmware.word_letters)
        self._reporter = Reporter(firmware, settings, self._gcode, self._planner)
        self._now_s = 0.0
        self._input = LineBuffer(joins_line_ends=firmware.hal)
        self._outgoing: list[str] = []
        self._task: Task | None = None
        self._wake_s = _ANY_CHANGE
        self._reply_owed = False
        self._locked = self._homed = self._homing = self._needs_reset = self._status_owed = False
        self._sticky_error: Error | None = None
        self.power_cycle()

    @property
    def state(self) -> str:
        if self._homing or self._locked:
            return "Home" if self._homing else "Alarm"
        if self._planner.held:
            return "Hold:1" if self.carriage.stroke else "Hold:0"
        if self._planner.jogging:
            return "Jog"
        return "Run" if self.carriage.stroke else "Idle"

    def power_cycle(self, blank_memory: bool = False) -> None:
        """Restart, counting from zero wherever the carriage stands. `blank_memory` adds a new board's complaint."""
        self._planner.clear(self._now_s)
        for axis in range(len(self.carriage.letters)):
            self.carriage.set_count(axis, 0.0)
        self._homed = False
        self._locked = self._settings.bit(fw.HOMING) and not self._hal
        if blank_memory:
            self._say(f"error:{Error.MEMORY_BLANK}", *([] if self._hal else self._settings.listing()))
        self._restart()

    def trip_limit(self) -> None:
        self._planner.clear(self._now_s)
        self._homed = False
        self._halt_until_reset(Alarm.HARD_LIMIT)

    def connect(self) -> "GrblController":
        """A new client finds the machine as it is, but hears nothing that was meant for the last one."""
        self._input.clear()
        self._outgoing.clear()
        self._reply_owed = self._status_owed = False
        self._sticky_error = None
        return self

    def due_s(self) -> float:
        return min(self._planner.due_s(), _ANY_CHANGE if self._planner.held else max(self._wake_s, self._now_s))

    def advance(self, now_s: float) -> None:
        while (due_s := self.due_s()) <= now_s:
            self._now_s = due_s
            if self._planner.due_s() <= due_s and self._planner.step(due_s):
                self.trip_limit()
            self._work()
        self._now_s = max(self._now_s, now_s)

    def exchange(self, data: bytes) -> bytes:
        # Real-time bytes overtake the lines that came with them.
        backlog = len(self._input.unread)
        for index, byte in enumerate(data):
            if byte == _STATUS:
                self._on_status_request(backlog + len(data) - index - 1)
            elif byte == _RESET:
                self._on_reset()
            elif byte in (_HOLD, _RESUME, _CANCEL_JOG):
                self._on_motion_control(byte)
            elif byte < 0x80:
                self._input.unread.append(byte)
        self._work()
        self.advance(self._now_s)
        del self._input.unread[self._firmware.receive_bytes :]  # what overflows is lost
        lines, self._outgoing = self._outgoing, []
        return "".join(f"{line}\r\n" for line in lines).encode()

    def _say(self, *lines: str) -> None:
        self._outgoing += lines

    def _on_status_request(self, bytes_waiting: int = 0) -> None:
        if self._homing:
            self._status_owed = True
        elif self._hal or not self._needs_reset:
            self._say(self._reporter.status(self.state, self._now_s, bytes_waiting))

    def _on_motion_control(self, byte: int) -> None:
        if self._homing or self._locked:
            return
        if byte == _RESUME:
            if self._planner.resume(self._now_s) and self._hal:
                self._say("[MSG:]")
        elif self._planner.jogging:
            self._planner.cancel(self._now_s)
            stroke = self.carriage.stroke
            self._gcode.position = self.carriage.count_at(stroke.end_s if stroke else self._now_s)
            if self._task:  # a jog that waited for room in the queue is cancelled too
                self._finish("ok")
        elif byte == _HOLD:
            self._planner.hold(self._now_s)

    def _on_reset(self) -> None:
        if self._homing or self.carriage.stroke:
            self._abort(Alarm.RESET_IN_HOMING if self._homing else Alarm.RESET_IN_MOTION)
        else:
            self._abort(None)

    def _abort(self, alarm: Alarm | None) -> None:
        if alarm:
            self._locked, self._homed = True, False
            self._say(f"ALARM:{alarm}")
        if self._task and not self._hal:
            self._finish("ok")  # the false ok of an aborted line
        self._restart()

    def _restart(self) -> None:
        self._planner.clear(self._now_s)
        self._gcode.reset(self.carriage.count_at(self._now_s))
        self._reporter.reset()
        self._input.clear()
        self._task, self._wake_s, self._sticky_error = None, _ANY_CHANGE, None
        self._homing = self._needs_reset = self._status_owed = False
        self._say("", self._firmware.banner)
        if self._homing_required():
            self._locked = True
            self._say(f"ALARM:{Alarm.HOMING_REQUIRED}", "[MSG:Homing cycle required]")
            return
        if self._settings.bit(fw.HARD_LIMITS) and self.carriage.pressed_at(self._now_s):
            self._locked = True
            self._say("[MSG:Check Limits]")
        if self._locked:
            self._say("[MSG:'$H'|'$X' to unlock]")

    def _homing_required(self) -> bool:
        return (
            self._settings.bit(fw.HOMING) and self._settings.bit(fw.HOMING, fw.HOMING_REQUIRED_BIT) and not self._homed
        )

    def _halt_until_reset(self, alarm: Alarm) -> None:
        self._locked = self._needs_reset = True
        self._wake_s = _ANY_CHANGE
        self._reporter.mention("A", "")
        self._say(f"ALARM:{alarm}", "[MSG:Reset to continue]")
        if self._hal:
            self._task = None

    def _work(self) -> None:
        """Run lines until one has to wait, or none is left."""
        while not self._planner.held and (self._hal or not self._needs_reset):
            if not self._task:
                if (line := self._input.next_line()) is None:
                    return
                self._task, self._reply_owed = self._execute(line), True
            elif self._now_s < self._wake_s < _ANY_CHANGE:
                return
            task = self._task
            try:
                wake_s = next(task)
            except StopIteration:
                self._sticky_error = None
                self._finish("ok")
            except Refusal as refusal:
                self._sticky_error = refusal.error if self._hal and self._reply_owed else None
                self._finish(f"error:{refusal.error}")
            else:
                if self._task is task:  # else it ended in an alarm
                    self._wake_s = wake_s
                    return

    def _finish(self, reply: str) -> None:
        if self._reply_owed:
            self._say(reply)
        self._task, self._wake_s = None, _ANY_CHANGE

    def _execute(self, line: str) -> Task:
        if len(line) > self._firmware.line_length:
            raise Refusal(Error.LINE_TOO_LONG)
        if not line:
            return
        if self._needs_reset:
            raise Refusal(Error.RESET_REQUIRED)
        if line.startswith("$"):
            yield from self._system_command(line[1:])
            return
        if self._locked or self._planner.jogging:
            raise Refusal(Error.LOCKED)
        if self._sticky_error:
            raise Refusal(self._sticky_error)
        block = self._gcode.execute(line)
        if block.offsets_changed:
            self._reporter.offset_changed()
        if block.offsets_changed or block.dwell_s is not None:
            yield from self._until_at_rest()
        if block.dwell_s:
            yield self._now_s + block.dwell_s
        if block.target and self._beyond_soft_limits(block.target):
            self._planner.cancel(self._now_s)
            yield from self._until_at_rest()
            self._halt_until_reset(Alarm.SOFT_LIMIT)
            yield _ANY_CHANGE
        elif block.target:
            yield from self._queue(block.target, block.feed)

    def _system_command(self, command: str) -> Task:
        if command == "":
            self._say("[HLP:$$ $# $G $I $N $x=val $Nx=line $J=line $SLP $C $X $H ~ ! ? ctrl-x]")
        elif command == "G":
            self._say(self._reporter.modes())
            self._reporter.mention("H", str(int(self._homed)))
        elif command == "X":
            if self._locked and self._homing_required():
                raise Refusal(Error.HOMING_REQUIRED)
            if self._locked:
                self._say("[MSG:Caution: Unlocked]")
            self._locked = False
        elif command.startswith("J="):
            yield from self._jog(command[2:])
        elif self._planner.busy:
            raise Refusal(Error.NOT_IDLE)
        elif command == "H":
            yield from self._home()
        elif command == "$":
            self._say(*self._settings.listing())
        elif command == "#":
            self._say(*self._reporter.offsets())
        elif command == "I":
            letters = self.carriage.letters
            self._say(*(line.format(letters=letters, count=len(letters)) for line in self._firmware.build_info))
        elif command == "N":
            self._say("$N0=", "$N1=")
        else:
            self._store_setting(command)

    def _store_setting(self, command: str) -> None:
        name, equals, value = command.partition("=")
        if not name.isdigit():
            known_letter = command[0] in "$#CGHIJNRSX"
            raise Refusal(Error.BAD_STATEMENT if self._hal or known_letter else Error.BAD_NUMBER)
        if not NUMBER.fullmatch(value):
            raise Refusal(Error.BAD_NUMBER if equals else Error.BAD_STATEMENT)
        self._settings.store(int(name), float(value))
        self.carriage.steps = self._settings.of_axes(fw.STEPS)
        if int(name) == fw.REPORT_INCHES:
            self._reporter.offset_changed()

    def _jog(self, line: str) -> Task:
        if self._locked or (self._planner.busy and not self._planner.jogging):
            raise Refusal(Error.NOT_IDLE)
        target, feed = self._gcode.jog(line)
        if self._beyond_soft_limits(target):
            raise Refusal(Error.JOG_OUT_OF_RANGE)
        self._gcode.position = target
        yield from self._queue(target, feed, jog=True)

    def _home(self) -> Task:
        if not self._settings.bit(fw.HOMING):
            raise Refusal(Error.HOMING_DISABLED)
        if self._hal:
            self._say(self._reporter.status("Home", self._now_s, 0))
        self._homing = True
        if alarm := (yield from self._planner.home(self._now_s)):
            self._abort(alarm)
            yield _ANY_CHANGE
        if self._status_owed:
            self._say(self._reporter.status("Home", self._now_s, 0))
        if self._hal:
            self._say("[MSG:]")
        self._homing = self._locked = self._status_owed = False
        self._homed = True
        self._reporter.mention("H", "1")
        self._gcode.position = self.carriage.count_at(self._now_s)

    def _until_at_rest(self) -> Task:
        while self._planner.busy:
            yield _ANY_CHANGE

    def _queue(self, target: Vector, feed: float, jog: bool = False) -> Task:
        while len(self._planner.queue) >= self._firmware.planner_blocks:
            yield _ANY_CHANGE
        self._planner.add(self._now_s, target, feed, jog)

    def _beyond_soft_limits(self, target: Vector) -> bool:
        # grblHAL guards only the axes that it has homed.
        if not self._settings.bit(fw.SOFT_LIMITS) or (self._hal and not self._homed):
            return False
        return not self._settings.within_travel(target)

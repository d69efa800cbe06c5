"""The texts of GRBL's status, mode and offset reports."""

from sim_backends import _grbl_firmware as fw
from sim_backends._carriage import Vector
from sim_backends._gcode import COORDINATE_SYSTEMS, MM_PER_INCH, Interpreter
from sim_backends._grbl_motion import Planner


class Reporter:
    def __init__(self, firmware: fw.Firmware, settings: fw.Settings, gcode: Interpreter, planner: Planner) -> None:
        self._firmware, self._settings, self._gcode, self._planner = firmware, settings, gcode, planner
        self.reset()

    def reset(self) -> None:
        self._first = True
        self._until_offset = self._until_overrides = 0  # reports
        self._extras = {"A": "", "TLR": "0"}

    def offset_changed(self) -> None:
        self._until_offset = 0

    def mention(self, name: str, value: str) -> None:
        """Add one of grblHAL's occasional fields to the next status report."""
        self._extras[name] = value

    def status(self, state: str, now_s: float, bytes_waiting: int) -> str:
        carriage, offset = self._planner.carriage, self._gcode.work_offset()
        count = carriage.count_at(now_s)
        fields = [state]
        if self._settings.bit(fw.REPORT_MASK):
            fields.append(f"MPos:{self._coordinates(count)}")
        else:
            fields.append(f"WPos:{self._coordinates(tuple(c - o for c, o in zip(count, offset, strict=True)))}")
        if self._settings.bit(fw.REPORT_MASK, 1):
            free_blocks = self._firmware.planner_blocks - max(len(self._planner.queue), self._planner.busy)
            fields.append(f"Bf:{free_blocks},{max(0, self._firmware.receive_bytes - bytes_waiting)}")
        fields.append(f"FS:{self._feed(60 * carriage.speed_at(now_s))},0")
        if pressed := carriage.pressed_at(now_s):
            fields.append(f"Pn:{pressed}")

        at_rest = state in ("Idle", "Alarm")
        self._until_offset -= 1
        self._until_overrides -= 1
        if self._until_offset < 0 and not (self._firmware.hal and self._first):
            fields.append(f"WCO:{self._coordinates(offset)}")
            self._until_offset = 9 if at_rest else 29
        elif self._until_overrides < 0:
            fields.append("Ov:100,100,100")
            self._until_overrides = 9 if at_rest else 19
        if self._firmware.hal:
            fields += [f"{name}:{value}" for name, value in sorted(self._extras.items())]
        self._first, self._extras = False, {}
        return f"<{'|'.join(fields)}>"

    def modes(self) -> str:
        modes, hal = self._gcode.modes, self._firmware.hal
        words = [modes[group] for group in ("motion", "system", "plane", "units", "distance", "feed")]
        words += ["G40 G49 G98 G50"] if hal else []
        words += [modes["spindle"], modes["coolant"], "T0", f"F{self._feed(self._gcode.feed)}", "S0." if hal else "S0"]
        return f"[GC:{' '.join(words)}]"

    def offsets(self) -> list[str]:
        offsets, hal = self._gcode.offsets, self._firmware.hal
        zero = (0.0,) * len(self._planner.carriage.letters)
        names = [*COORDINATE_SYSTEMS, *(("G59.1", "G59.2", "G59.3") if hal else ()), "G28", "G30", "G92"]
        return [
            *(f"[{name}:{self._coordinates(offsets.get(name, zero))}]" for name in names),
            f"[TLO:{self._coordinates(zero if hal else zero[:1])}]",
            f"[PRB:{self._coordinates(zero)}:0]",
        ]

    def _coordinates(self, values: Vector) -> str:
        inches = self._settings.bit(fw.REPORT_INCHES)
        return ",".join(
            f"{value / MM_PER_INCH:z.4f}" if inches and axis < 3 else f"{value:z.3f}"
            for axis, value in enumerate(values)
        )

    def _feed(self, mm_per_minute: float) -> str:
        if not self._settings.bit(fw.REPORT_INCHES):
            return f"{mm_per_minute:.0f}"
        inches = mm_per_minute / MM_PER_INCH
        return str(int(inches)) if self._firmware.hal else f"{inches:.1f}"

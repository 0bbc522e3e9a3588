"""The waveform and the verdict, live in the terminal."""

import numpy as np
from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from device_bench.stream.timeline import NO_VERDICT, Timeline
from exporters.signal_constants import SENSOR_HZ
from tinyml_smolk import sliding

SHOWN_SECONDS = 12
HEIGHT = 10
# Name, colour, and a mark for the strip under the wave that does not rely on colour.
LOOKS = {
    sliding.CLEAN: ("clean", "green", "="),
    sliding.ARTIFACT: ("artifact", "red", "x"),
    sliding.NO_SIGNAL: ("no signal", "yellow", "_"),
    NO_VERDICT: ("no verdict yet", "default", "."),
}
# The bit of each dot in a Braille character, which has four rows of two.
BRAILLE_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])
BRAILLE_BLANK = 0x2800


class Display:
    """A rich renderable that draws the timeline as it stands."""

    def __init__(self, title: str, timeline: Timeline) -> None:
        self.title, self.timeline = title, timeline
        self.trouble = ""

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        shown, width = SHOWN_SECONDS * SENSOR_HZ, options.max_width
        rows = self.timeline.rows(max(0, len(self.timeline) - shown))
        places = np.arange(shown - len(rows), shown) * 2 * width // shown  # in dots from the left
        masks = np.full(width, NO_VERDICT)
        np.maximum.at(masks, places // 2, rows["mask"])
        cells = _cells(places, rows["prepared"], width, max(2, min(HEIGHT, console.height - 6)))

        yield Text(self.title, "bold", no_wrap=True, overflow="ellipsis")
        for line in cells:
            dots = [" " if not cell else "*" if options.ascii_only else chr(BRAILLE_BLANK + cell) for cell in line]
            yield Text.assemble(*((dot, LOOKS[mask][1]) for dot, mask in zip(dots, masks, strict=True)), no_wrap=True)
        yield Text.assemble(*((LOOKS[mask][2], LOOKS[mask][1]) for mask in masks), no_wrap=True)
        legend = "  ".join(f"{mark} {name}" for name, _, mark in LOOKS.values())
        yield Text(f"last {SHOWN_SECONDS} s:  {legend}   Ctrl-C stops", "dim", no_wrap=True, overflow="ellipsis")
        yield self.status()

    def status(self) -> Text:
        minutes, seconds = divmod(len(self.timeline) // SENSOR_HZ, 60)
        state, colour = (self.trouble, "red") if self.trouble else self._state()
        lost = f"{self.timeline.lost:,} samples lost"
        bpm = self.timeline.newest_bpm if state.lower() in ("clean", "artifact") else None
        rate = ("  -- bpm", "dim") if bpm is None else (f"  {bpm:.0f} bpm", "bold")
        return Text.assemble(f"{minutes}:{seconds:02d}  ", (state, f"bold {colour}"), rate, f"  {lost}")

    def _state(self) -> tuple[str, str]:
        timeline = self.timeline
        recent = round(max(timeline.spec.seconds, 2 * timeline.lead_in_seconds) * SENSOR_HZ)
        masks = timeline.rows(max(timeline.run_start, len(timeline) - recent))["mask"]
        if len(masks) and masks[-1] == sliding.NO_SIGNAL:
            return "NO SIGNAL: no finger, or the sensor is flat or saturated", LOOKS[sliding.NO_SIGNAL][1]
        judged = masks[np.isin(masks, (sliding.CLEAN, sliding.ARTIFACT))]
        if len(judged):
            name, colour, _ = LOOKS[judged[-1]]
            return name.upper(), colour
        waiting = "settling" if timeline.has_steps else "filling the window"
        return f"{waiting}: {len(masks) // SENSOR_HZ} of {timeline.lead_in_seconds:.0f} s", "default"


def _cells(places: np.ndarray, values: np.ndarray, width: int, height: int) -> np.ndarray:
    """Braille bits `(height, width)` of a line through the values."""
    known = ~np.isnan(values)
    dots = np.zeros((4 * height, 2 * width), bool)
    if known.any():
        low, high = values[known].min(), values[known].max()
        levels = np.rint((high - values) / (high - low or 1) * (4 * height - 1))
        for place, before, level in zip(places[1:], levels[:-1], levels[1:], strict=True):
            if not np.isnan(before + level):
                dots[int(min(before, level)) : int(max(before, level)) + 1, place] = True
    return np.einsum("rycx,yx->rc", dots.reshape(height, 4, width, 2), BRAILLE_DOTS)

"""The waveform and the verdict, live in the terminal."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.text import Text

from device_bench.stream.timeline import NO_VERDICT, Timeline
from tinyml_smolk import sliding
from tinyml_smolk.progress import note, stderr
from tinyml_smolk.sensors import SENSOR_HZ

SHOWN_SECONDS = 12
HEIGHT = 10
NOTE_ROWS = 60 * SENSOR_HZ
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


@contextlib.contextmanager
def live_view(title: str, timeline: Timeline) -> Iterator[Callable[[str], None]]:
    """Gives the function that redraws, which takes any trouble with the link. Without a terminal: a line a minute."""
    display, noted = Display(title, timeline), 0
    live = Live(display, console=stderr, auto_refresh=False, transient=True, redirect_stdout=False)

    def refresh(trouble: str) -> None:
        nonlocal noted
        display.trouble = trouble
        if stderr.is_terminal:
            live.refresh()
        elif len(timeline) // NOTE_ROWS > noted:
            noted = len(timeline) // NOTE_ROWS
            note(display.status().plain)

    with live if stderr.is_terminal else contextlib.nullcontext():
        yield refresh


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

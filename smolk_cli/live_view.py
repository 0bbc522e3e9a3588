"""The waveform and the prediction, live in the terminal."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.text import Text

from device_bench.stream import readings
from device_bench.stream.timeline import NO_PREDICTION, Timeline
from smolk_cli.tables.stream import values_text
from tinyml_smolk.inference.masks import mask_names
from tinyml_smolk.progress import note, stderr
from tinyml_smolk.signal import sliding
from tinyml_smolk.tasks import task_of

SHOWN_SECONDS = 12
HEIGHT = 10
NOTE_SECONDS = 60
# Name, colour, and a mark for the strip under the wave that does not rely on colour.
LOOKS = {
    sliding.CLEAN: ("clean", "green", "="),
    sliding.ARTIFACT: ("artifact", "red", "x"),
    sliding.NO_SIGNAL: ("no signal", "yellow", "_"),
    NO_PREDICTION: ("no prediction yet", "default", "."),
}
CLASS_COLOURS = ("green", "red", "magenta", "cyan", "blue")
CLASS_MARKS = "123456789abcdefghijklmnopqrstuvwyz"
SHOWN_CLASSES = 6
LONGEST_PREDICTION = 32
# The bit of each dot in a Braille character, which has four rows of two.
BRAILLE_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])
BRAILLE_BLANK = 0x2800


@contextlib.contextmanager
def live_view(title: str, timeline: Timeline) -> Iterator[Callable[[str], None]]:
    """Gives the function that redraws, which takes any trouble with the link. Without a terminal: a line a minute."""
    display, noted = (Display if timeline.spec.kind.marks_artifacts else ResultsDisplay)(title, timeline), 0
    live = Live(display, console=stderr, auto_refresh=False, transient=True, redirect_stdout=False)

    def refresh(trouble: str) -> None:
        nonlocal noted
        display.trouble = trouble
        if stderr.is_terminal:
            live.refresh()
        elif len(timeline) // (NOTE_SECONDS * timeline.rate_hz) > noted:
            noted = len(timeline) // (NOTE_SECONDS * timeline.rate_hz)
            note(display.status().plain)

    with live if stderr.is_terminal else contextlib.nullcontext():
        yield refresh


class Display:
    """A rich renderable that draws the timeline as it stands."""

    field = "mask"  # of the rows; its values are the keys of the looks

    def __init__(self, title: str, timeline: Timeline) -> None:
        self.title, self.timeline = title, timeline
        self.trouble = ""

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        shown, width = SHOWN_SECONDS * self.timeline.rate_hz, options.max_width
        start = max(0, len(self.timeline) - shown)
        rows = self.timeline.rows(start)
        places = np.arange(shown - len(rows), shown) * 2 * width // shown  # in dots from the left
        looks = self._looks()
        marks = np.full(width, min(looks))
        np.maximum.at(marks, places // 2, rows[self.field])
        waves = self._waves(rows, start)
        room = min(max(HEIGHT, 2 * len(waves)), console.height - 6)
        height = max(1, room // len(waves))

        yield Text(self.title, "bold", no_wrap=True, overflow="ellipsis")
        channels = self.timeline.spec.channels
        names = {place * height: f"{name} " for place, name in enumerate(channels) if len(channels) > 1}
        for number, line in enumerate(np.concatenate([_cells(places, wave, width, height) for wave in waves])):
            dots = [" " if not cell else "*" if options.ascii_only else chr(BRAILLE_BLANK + cell) for cell in line]
            name = names.get(number, "")[:width]
            dots[: len(name)] = name
            yield Text.assemble(*((dot, looks[mark][1]) for dot, mark in zip(dots, marks, strict=True)), no_wrap=True)
        yield Text.assemble(*((looks[mark][2], looks[mark][1]) for mark in marks), no_wrap=True)
        legend = "  ".join(f"{mark} {name}" for key, (name, _, mark) in looks.items() if key < SHOWN_CLASSES)
        yield Text(f"last {SHOWN_SECONDS} s:  {legend}   Ctrl-C stops", "dim", no_wrap=True, overflow="ellipsis")
        yield self.status()

    def _looks(self) -> dict[int, tuple[str, str, str]]:
        names = dict(enumerate(mask_names(self.timeline.spec)))
        return {key: (names.get(key, name), colour, mark) for key, (name, colour, mark) in LOOKS.items()}

    def _waves(self, rows: np.ndarray, start: int) -> list[np.ndarray]:
        return list(rows["prepared"].T)

    def _detail(self, state: str) -> tuple[str, str]:
        spec = self.timeline.spec
        bpm = self.timeline.newest_bpm if state in map(str.upper, task_of(spec).label_names(spec)) else None
        return ("  -- bpm", "dim") if bpm is None else (f"  {bpm:.0f} bpm", "bold")

    def status(self) -> Text:
        minutes, seconds = divmod(len(self.timeline) // self.timeline.rate_hz, 60)
        state, colour = (self.trouble, "red") if self.trouble else self._state()
        lost = f"{self.timeline.lost:,} samples lost"
        return Text.assemble(f"{minutes}:{seconds:02d}  ", (state, f"bold {colour}"), self._detail(state), f"  {lost}")

    def _state(self) -> tuple[str, str]:
        timeline = self.timeline
        recent = round(max(timeline.spec.seconds, 2 * timeline.lead_in_seconds) * timeline.rate_hz)
        masks = timeline.rows(max(timeline.run_start, len(timeline) - recent))["mask"]
        if len(masks) and masks[-1] == sliding.NO_SIGNAL:
            return "NO SIGNAL: no finger, or the sensor is flat or saturated", LOOKS[sliding.NO_SIGNAL][1]
        labelled = masks[np.isin(masks, (sliding.CLEAN, sliding.ARTIFACT))]
        if len(labelled):
            name, colour, _ = self._looks()[labelled[-1]]
            return name.upper(), colour
        return self._waiting(len(masks))

    def _waiting(self, rows: int) -> tuple[str, str]:
        timeline = self.timeline
        waiting = "settling" if timeline.has_steps else "filling the window"
        return f"{waiting}: {rows // timeline.rate_hz} of {timeline.lead_in_seconds:.0f} s", "default"


class ResultsDisplay(Display):
    """For a model that is no artifact segmenter: its classes, its values, or the signal that it makes."""

    field = "label"

    def _looks(self) -> dict[int, tuple[str, str, str]]:
        spec = self.timeline.spec
        classes = {
            number: (name, CLASS_COLOURS[number % len(CLASS_COLOURS)], CLASS_MARKS[number % len(CLASS_MARKS)])
            for number, name in enumerate(spec.classes if spec.kind.has_labels else ())
        }
        known, unknown = ("rate known", "not known") if spec.kind.tracks_rate else ("predicted", "unreadable")
        return classes | {
            readings.NO_LABEL: ("no class" if classes else known, "green", "="),
            readings.UNREADABLE: (unknown, "yellow", "?"),
            readings.NO_SIGNAL: LOOKS[sliding.NO_SIGNAL],
            readings.WAITING: ("no result yet", "default", "."),
        }

    def _waves(self, rows: np.ndarray, start: int) -> list[np.ndarray]:
        kind = self.timeline.spec.kind
        made = [self.timeline.values(start)[:, 0]] if kind.per_sample and not kind.has_labels else []
        return [*super()._waves(rows, start), *made]

    def _detail(self, state: str) -> tuple[str, str]:
        return "", ""

    def _state(self) -> tuple[str, str]:
        timeline, spec = self.timeline, self.timeline.spec
        start = max(timeline.run_start, len(timeline) - round(3 * timeline.lead_in_seconds * timeline.rate_hz) - 1)
        labels = timeline.rows(min(start, len(timeline)))["label"]
        if len(labels) and labels[-1] == readings.NO_SIGNAL:
            return "NO SIGNAL: the sensor is flat or out of range", LOOKS[sliding.NO_SIGNAL][1]
        labelled = np.flatnonzero(labels >= readings.UNREADABLE)
        if not len(labelled):
            return self._waiting(len(labels))
        label, values = int(labels[labelled[-1]]), timeline.values(start + labelled[-1])[0]
        if spec.kind.tracks_rate:
            return "RATE NOT KNOWN" if label == readings.UNREADABLE else f"{values[0]:.0f} bpm", self._looks()[label][1]
        named = dict(zip(spec.classes, values.tolist(), strict=True))
        numbers = "" if label == readings.UNREADABLE else values_text(named)
        prediction = Text(readings.label_text(label, values, spec).upper())
        prediction.truncate(LONGEST_PREDICTION, overflow="ellipsis")
        return f"{prediction}  {numbers}".strip(), self._looks()[label][1]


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

import struct

import numpy as np
import pytest
from rich.console import Console

from device_bench.protocol import Kind, Message
from device_bench.stream.timeline import PREDICTION, Timeline
from smolk_cli.live_view import Display
from tests.device_bench.toys import PPG


def drawn(timeline, width=60):
    console = Console(width=width, height=30)
    with console.capture() as capture:
        console.print(Display("[red]name", timeline))
    return capture.get().splitlines()


@pytest.fixture
def timeline():
    timeline = Timeline(PPG, "max30102")
    raw = 100_000 + np.arange(1200, dtype="<u4")
    timeline.add(Message(Kind.SAMPLES, 0, bytes(4) + raw.repeat(2).tobytes()))
    timeline.add(Message(Kind.PREPARED, 0, bytes(8) + np.arange(768, dtype="<f4").tobytes()))
    predictions = np.array([(0, 0)] * 384 + [(1, 1)] * 192, PREDICTION)
    timeline.add(Message(Kind.VERDICTS, 0, struct.pack("<III", 0, 768, 0) + predictions.tobytes()))
    return timeline


def test_a_rising_signal_is_drawn_over_its_predictions(timeline):
    title, top, *_, bottom, strip, _, status = drawn(timeline)
    assert title == "[red]name"
    assert top.startswith(" " * 50) and len(top.rstrip()) == 60
    assert 0 < len(bottom.rstrip()) < 10
    assert strip == "=" * 30 + "x" * 15 + "." * 15
    assert status == "0:12  ARTIFACT  -- bpm  0 samples lost"


def test_the_heart_rate_is_shown_only_while_the_board_knows_it(timeline):
    timeline.add(Message(Kind.HEART_RATE, 0, struct.pack("<If", 800, 71.6)))
    assert "  72 bpm" in drawn(timeline)[-1]
    timeline.add(Message(Kind.HEART_RATE, 0, struct.pack("<If", 900, 0)))
    assert "  -- bpm" in drawn(timeline)[-1]
    assert list(timeline.heart_rates) == [800]


def test_losses_and_a_missing_finger_are_shown(timeline):
    timeline.add(Message(Kind.SAMPLES, 0, struct.pack("<III", 1230, 900, 900)))
    status = drawn(timeline, 120)[-1]
    assert "NO SIGNAL" in status
    assert "30 samples lost" in status


@pytest.mark.parametrize("width", [1, 80])
def test_an_empty_timeline_is_drawn(width):
    assert "fillingthewindow:0of8s" in "".join("".join(drawn(Timeline(PPG, "analog"), width)).split())

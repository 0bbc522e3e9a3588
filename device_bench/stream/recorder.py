"""`smolk stream`: records a board's live predictions, then checks them against ONNX Runtime."""

import contextlib
import functools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import numpy as np
import serial

from device_bench.board import VIRTUAL, Board, choose_port, connect, open_virtual
from device_bench.boards.nano.ports import Tracker, open_port
from device_bench.boards.virtual.build import Compiler
from device_bench.boards.virtual.imu import BMI270, LSM9DS1
from device_bench.boards.virtual.sensors import Sensors
from device_bench.results import StreamResult
from device_bench.stream.csv_file import StreamFile, require_file_name
from device_bench.stream.receiver import Receiver, require_sensor
from device_bench.stream.reference import compare_with_desktop
from device_bench.stream.scenes import scene_of, synthetic_for
from device_bench.stream.summary import summarise
from device_bench.stream.timeline import Timeline
from exporters.backends.firmware.sensing import library_of, require_streaming
from exporters.bundle import Bundle, load_bundle
from tinyml_smolk.errors import BoardError, InputError
from tinyml_smolk.hardware.sensors import Units
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.acceleration import in_g
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import require_usable

REFRESH_SECONDS = 0.1
# Opens with a title and the timeline, and gives a function to call after each change, with any trouble on the link.
View = Callable[[str, Timeline], contextlib.AbstractContextManager[Callable[[str], None]]]


def stream(
    bundle: str | Path | Bundle,
    *,
    port: str | serial.SerialBase | None = None,
    replay: str | Path | Recording | None = None,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    seconds: float | None = None,
    out: str | Path | None = None,
    real_time: bool = False,
    elf: Path | None = None,
    compiler: Compiler = "clang",
    synthetic: bool = False,
    view: View = lambda *_: contextlib.nullcontext(lambda _: None),
) -> StreamResult:
    """Stream until `seconds` have passed, the replay has ended, or Ctrl-C; `out` names the CSV file to record to.

    `replay` feeds a recording to the virtual board's sensor, as fast as it goes unless `real_time`.
    `synthetic` says that it is a made-up signal, which the result and the file then say too. `view` shows it live.
    """
    bundle = load_bundle(bundle)
    manifest = bundle.manifest
    _require_sound_options(bundle, seconds, out)
    port = choose_port(port, needs_virtual=replay is not None or elf is not None or compiler != "clang")
    library = library_of(manifest)
    recording, sensors = None, Sensors(imu=LSM9DS1 if library.sensor_hz == LSM9DS1.rate_hz else BMI270)
    if replay is not None:
        recording = open_recording(replay, manifest.spec.channels, rate_hz, column, invert, out)
        require_usable(recording, manifest.spec)
        if manifest.spec.kind.tracks_rate:
            recording = in_g(recording)
            recording.announce()
    elif rate_hz is not None or column is not None or invert:
        raise InputError("--rate, --column and --invert describe a recording.", "Add --replay, or leave them out.")
    elif port == VIRTUAL:
        recording = synthetic_for(manifest.spec, library.columns or ("raw",))
        note(f"Its sensor sees {recording.name}; --replay gives it a recording.")
        real_time |= seconds is None
    source = "" if recording is None else "synthetic" if synthetic or replay is None else "replay"
    OnnxModel(bundle.onnx_path)  # a damaged file should be known before a person is recorded
    if port == VIRTUAL:
        port = open_virtual(bundle, elf, compiler, sensors)
    reopen = _reopener(port)

    with contextlib.ExitStack() as stack:
        board = stack.enter_context(connect(bundle, port))
        identity = board.identity
        require_sensor(board)
        sensor_hz, units = int(library.sensor_hz), None
        limit = None if seconds is None else math.ceil(round(seconds * sensor_hz, 6))
        timeline = Timeline(manifest.spec, identity.sensor, limit, manifest.streaming, sensor_hz, library.columns)
        if recording is not None:
            units = _play(recording, sensors, timeline, loop=replay is None)
        receiver = Receiver(board, timeline, functools.partial(_reconnect, bundle, reopen), units)
        stack.callback(receiver.close)
        file = None
        if out is not None:
            file = stack.enter_context(contextlib.closing(StreamFile(Path(out), timeline, manifest.model_hash, source)))
        seen = f", seeing {recording.name}" if recording else ""
        place = "the virtual board" if identity.emulated else identity.board
        with view(f"{manifest.name} on {place}{seen}", timeline) as refresh:
            _follow(receiver, file, refresh, real_time and bool(source))
        if recording is not None and timeline.is_full:
            _await_last_predictions(receiver)

    result = {
        "model": manifest.name,
        "task": manifest.spec.task,
        "board": identity.board,
        "board_lacks": list(identity.lacks),
        "engine": identity.engine,
        "estimated": identity.emulated,
        "sensor": identity.sensor,
        "source": source or "sensor",
        "static_ram_bytes": identity.static_ram_bytes,
        "reconnects": receiver.reconnects,
        "out": None if out is None else str(out),
        **summarise(timeline, compare_with_desktop(timeline, bundle)),
    }
    return cast(StreamResult, result)


def _require_sound_options(bundle: Bundle, seconds: float | None, out: str | Path | None) -> None:
    require_streaming(bundle.manifest)
    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError(f"--seconds is {seconds:g}.", "Give a positive number, or leave it out to run until Ctrl-C.")
    if out is not None:
        require_file_name(Path(out))


def _play(recording: Recording, sensors: Sensors, timeline: Timeline, loop: bool) -> Units | None:
    """Shows the recording to the sensors, and unless it loops, ends the timeline with it.

    For a model that depends on its input's size, this returns the units that restore that.
    """
    spec, rate_hz = timeline.spec, timeline.rate_hz
    counts, units, motion = scene_of(recording, timeline.sensor, rate_hz, timeline.channel_columns)
    if not loop:
        timeline.limit = min(timeline.limit or counts.shape[1], counts.shape[1])
        # The resampler looks ahead, so the last value is held, as on the desktop. A pulse ends as its finger lifts.
        held = ((0, 0), (0, 0 if spec.kind.marks_artifacts else rate_hz))
        counts, motion = np.pad(counts, held, "edge"), None if motion is None else np.pad(motion, held, "edge")
    sensors.play(counts, rate_hz, motion, loop)
    return units if spec.normalisation in ("none", "fixed") else None


def _reopener(port: str | serial.SerialBase) -> Callable[[], serial.SerialBase | None]:
    if not isinstance(port, str):
        return lambda: port.open() or port  # type: ignore[attr-defined]
    tracker = Tracker(port)
    return lambda: open_port(tracker.port) if tracker.follow() else None


def _reconnect(bundle: Bundle, reopen: Callable[[], serial.SerialBase | None]) -> Board | None:
    try:
        port = reopen()
    except (BoardError, OSError):  # absent, or not yet handed over by the system
        return None
    return None if port is None else connect(bundle, port)


def _follow(receiver: Receiver, file: StreamFile | None, refresh: Callable[[str], None], real_time: bool) -> None:
    timeline, started = receiver.timeline, time.monotonic()
    refreshed = -math.inf
    with _stop_signals(receiver) as stop:
        while not timeline.is_full and not stop.is_set():
            receiver.step()
            if real_time:
                time.sleep(max(0, started + len(timeline) / timeline.rate_hz - time.monotonic()))
            if time.monotonic() - refreshed < REFRESH_SECONDS and not receiver.trouble:
                continue
            if file is not None:
                file.update()
            refresh(receiver.trouble)
            refreshed = time.monotonic()


def _await_last_predictions(receiver: Receiver) -> None:
    """The virtual board's time costs nothing, so it runs on until the last rows have had their turn."""
    timeline = receiver.timeline
    end = len(timeline) + (timeline.lead_in_seconds + 1) * timeline.rate_hz
    while timeline.received < end and not receiver.trouble:
        if not timeline.has_steps and (timeline.spec.kind.per_sample or not timeline.awaits_window()):
            return
        receiver.step()


@contextlib.contextmanager
def _stop_signals(receiver: Receiver) -> Iterator[threading.Event]:
    """Ctrl-C, a kill or a closed terminal ends the stream between two steps, when no message is half stored."""
    stop = threading.Event()

    def request_stop(*_: object) -> None:
        if stop.is_set() or receiver.board is None:
            raise KeyboardInterrupt
        stop.set()

    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # One that is ignored, as under nohup, stays so.
    earlier = {n: signal.signal(n, request_stop) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)}
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)

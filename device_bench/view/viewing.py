"""Opens a recording or starts a stream, and serves its page until the user has finished."""

import contextlib
import os
import threading
import time
import webbrowser
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypedDict

from device_bench.stream import stream
from device_bench.stream.timeline import Timeline
from device_bench.view.commands import DEFAULT_MODEL, Given, next_command
from device_bench.view.server import serving
from device_bench.view.session import Session
from device_bench.view.tracks import live_tracks
from exporters.bundle import Bundle, load_bundle
from exporters.running import open_model
from tinyml_smolk.errors import InputError
from tinyml_smolk.inference.predicting import signal_predictor
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.formats.opening import locate
from tinyml_smolk.recordings.reading import open_recording

_POLL_SECONDS = 0.2  # a wait without end could not be interrupted on Windows


class ViewResult(TypedDict):
    url: str
    recording: str
    model: str
    labels: str | None  # the label file, if there is one
    labelled_seconds: float
    scores: dict[str, float | None]  # of the model against the labels
    command: str | None  # that fine-tunes or scores on the labels


def view(
    recording: str | Path | None = None,
    *,
    model: str | Path | None = None,
    labels: str | Path | None = None,
    bundle: str | Path | Bundle | None = None,
    browser: bool = True,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    port: str | None = None,
    out: str | Path | None = None,
    http_port: int = 0,
    ready: Callable[[str], object] = lambda url: None,
) -> ViewResult:
    """Serves a page on which to look at `recording` and label it, until Ctrl-C or the page's Quit button.

    `labels` is the file to read and save, by default NAME.labels.csv beside the recording. With a `bundle`, the page
    first shows the live stream of the board on `port`, which is recorded to `out`; a `recording` is then replayed to
    the virtual board. `ready` is called with the page's address once it is served.
    """
    session, reading = Session(), dict[str, Any](rate_hz=rate_hz, column=column, invert=invert)
    if bundle is None:
        if recording is None:
            raise InputError("There is nothing to show.", "Give a RECORDING, or --bundle for a live stream.")
        if port is not None or out is not None:
            raise InputError("--port and --out are for a live stream.", "Add --bundle, or leave them out.")
        given = _given(Path(recording), model or DEFAULT_MODEL, labels, locate(Path(recording))[0], **reading)
        _open(session, given)
    else:
        bundle = load_bundle(bundle)
        out = _new_recording(out, labels, is_replay=recording is not None)
        given = _given(out, model or bundle.path, labels, out)
        if model is not None:
            open_model(model)  # a wrong name should be known before a person is recorded

    with serving(session, http_port) as url, contextlib.suppress(KeyboardInterrupt):
        note(f"The page is at {url} until Ctrl-C.")
        if browser:
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        ready(url)
        if bundle is not None and _record(session, bundle, given.recording, port=port, replay=recording, **reading):
            _open(session, given)
        while session.opened and not session.finished.wait(_POLL_SECONDS):
            pass
    return _result(url, given, session)


def _given(recording: Path, model: str | Path, labels: str | Path | None, file: Path, **reading: Any) -> Given:
    """`file` holds the recording, which may name a member of an archive or a folder."""
    is_member = file in recording.parents
    path = Path(labels) if labels else _default_labels(file, f".{recording.stem}" if is_member else "")
    if path.resolve() == file.resolve() or (path.exists() and file.exists() and path.samefile(file)):
        raise InputError(f"--labels {path} is the recording itself.", "Give another file name.")
    if path.exists() and not path.is_file():
        raise InputError(f"--labels {path} is not an ordinary file.", "Give a file name.")
    return Given(recording, str(model), path, **reading)


def _default_labels(file: Path, member: str = "") -> Path:
    return file.with_name(f"{file.stem}{member}.labels.csv")


def _new_recording(out: str | Path | None, labels: str | Path | None, is_replay: bool) -> Path:
    """Names the stream's file. It must be new, or an earlier recording's labels would be taken for its own."""
    path = Path(out or time.strftime("stream-%Y%m%d-%H%M%S.csv"))
    if os.path.lexists(path):
        raise InputError(f"{path} exists.", "Give --out a new name, or leave --bundle out to look at that file.")
    label_path = Path(labels or _default_labels(path))
    if label_path.exists() and not (is_replay and labels):
        raise InputError(f"{label_path} holds another recording's labels.", "Give --labels a new name.")
    return path


def _open(session: Session, given: Given) -> None:
    model = signal_predictor(open_model(given.model))
    recording = open_recording(given.recording, model.spec.channels, given.rate_hz, given.column, given.invert, None)
    session.open(given, model, recording)


def _record(session: Session, bundle: Bundle, out: Path, **options: Any) -> bool:
    """Shows and records a stream. Tells whether the user goes on to label it, which Ctrl-C and Quit do not."""
    has_ended = False

    @contextlib.contextmanager
    def show(title: str, timeline: Timeline) -> Iterator[Callable[[str], None]]:
        nonlocal has_ended

        def refresh(trouble: str) -> None:
            if len(timeline):
                session.show_live(title, (trouble or f"Recording to {out}.",), timeline.spec, live_tracks(timeline))
            if session.stop_stream.is_set() or session.finished.is_set():
                raise KeyboardInterrupt  # the stream ends as it does at Ctrl-C

        yield refresh
        has_ended = timeline.is_full

    note(f"Recording to {out}.")
    stream(bundle, out=out, real_time=True, view=show, **options)
    return (has_ended or session.stop_stream.is_set()) and not session.finished.is_set()


def _result(url: str, given: Given, session: Session) -> ViewResult:
    opened, scored = session.opened, session.scores()
    has_labels = given.labels.exists()
    return {
        "url": url,
        "recording": str(given.recording),
        "model": given.model,
        "labels": str(given.labels) if has_labels else None,
        "labelled_seconds": scored["labelled_seconds"],
        "scores": scored["scores"],
        "command": next_command(given, opened.model)[1] if opened and has_labels else None,
    }

"""A board that has proved which model it runs, and what can be asked of it."""

import enum
import math
import struct
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
import serial

from device_bench import protocol
from device_bench.boards.nano.ports import find_nano, open_port
from device_bench.boards.virtual.build import Compiler, build_firmware
from device_bench.boards.virtual.machine import Machine
from device_bench.boards.virtual.sensors import Sensors
from device_bench.boards.virtual.serial_port import VirtualSerial
from device_bench.link import Link, LinkLostError, RefusedError
from device_bench.protocol import Kind, Readable, Refusal
from exporters.bundle import Bundle, Manifest, load_bundle
from tinyml_smolk.errors import BoardError, InputError, SmolkWarning
from tinyml_smolk.hardware.boards import NANO
from tinyml_smolk.progress import note
from tinyml_smolk.signal.input_layout import by_channel
from tinyml_smolk.tasks import task_of

VIRTUAL = "virtual"
WINDOW_ATTEMPTS = 24  # layer times come as events, which nothing repeats, so a lossy link may need many
# Well beyond the slowest engine, for time-outs only.
SECONDS_PER_MAC = 100 / NANO.clock_hz
IDENTITY = struct.Struct("<B??BB4I")
PREPARE_REPLY = struct.Struct("<4I")
RUN_REPLY = struct.Struct("<8I")
SAMPLES_PER_LOAD = (protocol.MAX_REQUEST_PAYLOAD - 4) // 4
# What follows from each thing that a board's port may lack.
SHORTFALLS = {
    "cycle_counter": "its cycles are worked out from micros()",
    "background_sampler": "it reads the sensor only between layers, and counts what a long layer loses",
    "memory_figures": "it does not measure its memory",
}


Result = TypeVar("Result")


class RunMode(enum.IntEnum):
    """The byte of a RUN request. The last two need a streaming form."""

    WINDOW = 0
    BY_LAYER = 1
    START_STREAM = 2
    CONTINUE_STREAM = 3


@dataclass(frozen=True)
class Identity:
    """What a board says in its handshake."""

    model_hash: str
    model_name: str
    engine: str
    board: str
    sensor: str
    fault: str  # why the engine did not start; empty if it did
    emulated: bool
    instruction_cache: bool
    input_types: tuple[str, str]
    clock_hz: int
    flash_bytes: int
    static_ram_bytes: int
    arena_bytes: int
    version: int  # the newest version of the protocol that both sides speak
    kernels: str = "tuned"  # ours, or "stock" for those of the TFLite Micro library
    lacks: tuple[str, ...] = ()  # keys of SHORTFALLS
    bluetooth: str = "off"  # or "on", or "failed"


@dataclass(frozen=True)
class Duration:
    cycles: int = 0
    waits: int = 0  # flash wait states that an emulator counts apart

    def __add__(self, other: "Duration") -> "Duration":
        return Duration(self.cycles + other.cycles, self.waits + other.waits)

    def milliseconds(self, clock_hz: int) -> float:
        return 1000 * (self.cycles + self.waits) / clock_hz


@dataclass(frozen=True)
class WindowRun:
    """One window's way through the board."""

    inputs: list[np.ndarray]  # the model's inputs, as the board encoded them
    output: np.ndarray
    predictions: np.ndarray
    normalising: Duration
    spectrum: Duration
    model: Duration
    decision: Duration
    model_micros: int
    stack_bytes: int
    heap_bytes: int
    layers: list[Duration]  # empty unless times by layer were asked for


@dataclass(frozen=True)
class StreamRun:
    """An unbroken signal's way through the streaming form."""

    inputs: np.ndarray  # (channels, time), as the board encoded them
    outputs: np.ndarray  # from the first sample on, and shorter by the form's lag
    model: Duration
    steps: int


class Board:
    """Made by `connect`; close it, or use it in a `with` block."""

    def __init__(self, port: serial.SerialBase, manifest: Manifest) -> None:
        self.link = Link(port)
        self.manifest = manifest
        self.identity = parse_identity(self._say_hello())

    def _say_hello(self) -> bytes:
        try:
            return self.link.request(Kind.HELLO, protocol.OFFER)
        except LinkLostError:
            if not self.link.board_is_alone:
                raise
        # It is our firmware, and finishes its window before it answers.
        return self.link.request(Kind.HELLO, protocol.OFFER, work_seconds=inference_allowance(self.manifest))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.link.port.close()

    def sensor_state(self) -> str:
        """`ready`, `missing`, or `unused` for a model that cannot stream."""
        return protocol.SENSOR_STATES[self.link.request(Kind.SENSOR)[0]]

    def run_window(self, window: np.ndarray, *, by_layer: bool = False) -> WindowRun:
        """Run a conditioned window `(channels, window)`. Timing each layer slows the model's own figure."""
        layers: dict[int, Duration] = {}
        return self._repeated(lambda: self._try_window(window, RunMode(by_layer), layers))

    def run_stream(self, signal: np.ndarray) -> StreamRun:
        """Run a conditioned signal `(channels, time)` through the streaming form, with zeros up to a whole request."""
        return self._repeated(lambda: self._try_stream(signal))

    def run_hops(self, windows: np.ndarray) -> list[WindowRun]:
        """Run windows that lie a hop apart. After the first, a model that keeps state computes only what is new."""

        def attempt() -> list[WindowRun] | None:
            modes = [RunMode.START_STREAM] + [RunMode.CONTINUE_STREAM] * (len(windows) - 1)
            runs = [self._try_window(window, mode, {}) for window, mode in zip(windows, modes, strict=True)]
            return list(filter(None, runs)) if all(runs) else None

        return self._repeated(attempt)

    def _try_stream(self, signal: np.ndarray) -> StreamRun | None:
        streaming, window = self.manifest.streaming, self.manifest.spec.window
        if streaming is None:
            raise InputError(f"{self.manifest.name} has no streaming form.", "Run it on whole windows.")
        part, runs = window // streaming.step * streaming.step, []
        for first in range(0, signal.shape[-1], part):
            samples = signal[:, first : first + part]
            samples = np.pad(samples, ((0, 0), (0, window - samples.shape[-1])))
            run = self._try_window(samples, RunMode.CONTINUE_STREAM if first else RunMode.START_STREAM, {})
            if run is None:
                return None
            runs.append(run)
        sent = by_channel(np.stack([run.inputs[0] for run in runs]), self.manifest.spec)
        return StreamRun(
            inputs=np.concatenate(sent[..., :part], axis=1),
            outputs=np.concatenate([run.output.ravel()[:part] for run in runs])[streaming.lag :],
            model=sum((run.model for run in runs), Duration()),
            steps=len(runs) * part // streaming.step,
        )

    def _repeated(self, attempt: Callable[[], Result | None]) -> Result:
        for _ in range(WINDOW_ATTEMPTS):
            try:
                run = attempt()
            except RefusedError as refusal:
                if refusal.code != Refusal.WINDOW_LOST:
                    raise
            else:
                if run is not None:
                    return run
        raise BoardError(
            f"A window or its results went missing {WINDOW_ATTEMPTS} times in a row.",
            "The board may be resetting: try another cable or USB port.",
        )

    def _try_window(self, window: np.ndarray, mode: RunMode, layers: dict[int, Duration]) -> WindowRun | None:
        """Gives None while some layers' times are missing. `layers` keeps those that came, for the next attempt."""
        manifest, normalising, spectrum = self.manifest, Duration(), Duration()
        for channel, samples in enumerate(np.asarray(window, "<f4")):
            for first in range(0, len(samples), SAMPLES_PER_LOAD):
                piece = samples[first : first + SAMPLES_PER_LOAD]
                self.link.request(Kind.LOAD, struct.pack("<I", first) + piece.tobytes())
            request = struct.pack("<II", channel, zlib.crc32(samples.tobytes()))
            times = PREPARE_REPLY.unpack(self.link.request(Kind.PREPARE, request, inference_allowance(manifest)))
            normalising, spectrum = normalising + Duration(*times[:2]), spectrum + Duration(*times[2:])
        inputs = [
            self._read(Readable(index), self.identity.input_types[index], port.shape)
            for index, port in enumerate(manifest.inputs)
        ]
        self.link.events.clear()
        reply = self.link.request(Kind.RUN, bytes([mode]), inference_allowance(manifest))
        cycles, waits, *decision, micros, stack_bytes, heap_bytes, layer_count = RUN_REPLY.unpack(reply)
        layers |= self._layer_times()
        if sorted(layers) != list(range(layer_count)):
            return None
        # The cycle counter wraps after 67 s; the microsecond clock says how often it did.
        wraps = max(0, round((micros * self.identity.clock_hz / 1e6 - cycles - waits) / 2**32))
        return WindowRun(
            inputs=inputs,
            output=self._read(Readable.OUTPUT, manifest.output.dtype, manifest.output.shape),
            predictions=self._read_predictions(),
            normalising=normalising,
            spectrum=spectrum,
            model=Duration(cycles + wraps * 2**32, waits),
            decision=Duration(*decision),
            model_micros=micros,
            stack_bytes=stack_bytes,
            heap_bytes=heap_bytes,
            layers=[layers[index] for index in range(layer_count)],
        )

    def _layer_times(self) -> dict[int, Duration]:
        return {
            index: Duration(*times)
            for event in self.link.events
            if event.kind == Kind.LAYERS
            for index, times in enumerate(
                struct.iter_unpack("<II", event.payload[4:]), int.from_bytes(event.payload[:4], "little")
            )
        }

    def _read_predictions(self) -> np.ndarray:
        layout = task_of(self.manifest.spec).prediction_layout(self.manifest.spec)
        return self._read(Readable.VERDICTS, *layout)

    def _read(self, what: Readable, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        pieces = (
            self.link.request(Kind.READ, struct.pack("<BII", what, first, min(protocol.MAX_PAYLOAD, size - first)))
            for first in range(0, size, protocol.MAX_PAYLOAD)
        )
        return np.frombuffer(b"".join(pieces), dtype).reshape(shape)


def inference_allowance(manifest: Manifest) -> float:
    """Seconds that one window may take before the board counts as hung."""
    state, spec = manifest.details.get("hop_state"), manifest.spec
    macs = state["macs"] * math.ceil(spec.window / spec.hop) if state else manifest.macs
    return 10 + max(macs, manifest.macs) * SECONDS_PER_MAC


def choose_port(port: str | serial.SerialBase | None, needs_virtual: bool) -> str | serial.SerialBase:
    """The port asked for, or else the one Nano that is attached, or else the virtual board."""
    if needs_virtual and port not in (None, VIRTUAL):
        raise InputError(
            "--replay, --elf and --compiler are for the virtual board.", "Leave them out, or leave out --port."
        )
    if needs_virtual or port is not None:
        return VIRTUAL if port is None else port
    found = find_nano()
    note(f"Using the Nano on {found}." if found else "No Nano is attached: using the virtual board.")
    return found or VIRTUAL


def open_virtual(
    bundle: Bundle, elf: Path | None = None, compiler: Compiler = "clang", sensors: Sensors | None = None
) -> serial.SerialBase:

    firmware = elf or build_firmware(bundle.sketch_path, compiler)
    return VirtualSerial(Machine(firmware, sensors, inference_allowance(bundle.manifest)))


def connect(
    bundle: str | Path | Bundle,
    port: str | serial.SerialBase | None = None,
    *,
    elf: Path | None = None,
    compiler: Compiler = "clang",
    allow_fault: bool = False,
) -> Board:
    """Open a port by name, `virtual`, or an open pyserial port, and make sure that it runs the bundle's model."""
    bundle = load_bundle(bundle)
    port = choose_port(port, needs_virtual=elf is not None or compiler != "clang")
    if isinstance(port, str):
        port = open_virtual(bundle, elf, compiler) if port == VIRTUAL else open_port(port)
    try:
        board = Board(port, bundle.manifest)
        _require_model(board.identity, bundle.manifest, allow_fault)
        _warn_of_shortfalls(board.identity)
    except BaseException:
        port.close()
        raise
    return board


def _warn_of_shortfalls(identity: Identity) -> None:
    if identity.lacks:
        shortfalls = "; ".join(SHORTFALLS.get(lack, f"it lacks {lack}") for lack in identity.lacks)
        warnings.warn(f"The port on the {identity.board} has limits: {shortfalls}.", SmolkWarning, stacklevel=3)


def _require_model(identity: Identity, manifest: Manifest, allow_fault: bool) -> None:
    if identity.model_hash != manifest.model_hash:
        raise BoardError(
            f"The board runs {identity.model_name} ({identity.model_hash}), "
            f"but the bundle holds {manifest.name} ({manifest.model_hash}).",
            "Run `smolk flash` with this bundle, or use the bundle that the firmware was built from.",
        )
    if identity.fault and not allow_fault:
        raise BoardError(
            f"The board's {identity.engine} engine did not start: {identity.fault}",
            "Export the bundle again, then run `smolk flash`.",
        )


def parse_identity(payload: bytes) -> Identity:
    version = int.from_bytes(payload[:1])
    if not protocol.OLDEST_VERSION <= version <= protocol.VERSION:
        raise BoardError(
            f"The board speaks protocol version {version}, and this release {protocol.VERSION}.",
            "Export the bundle and run `smolk flash` with this release, or upgrade tinyml-smolk.",
        )
    try:
        _, emulated, cache, first_type, second_type, clock_hz, flash, ram, arena = IDENTITY.unpack_from(payload)
        model_hash, name, engine, board, sensor, fault, *later = protocol.texts(payload[IDENTITY.size :])
        types = (protocol.TENSOR_TYPES[first_type], protocol.TENSOR_TYPES[second_type])
    except (struct.error, ValueError, IndexError) as error:
        raise BoardError("The board's handshake is malformed.", "Run `smolk flash` again.") from error
    # Version 1 names no kernels: its tflm engine had only the library's.
    kernels = later[0] if later else "stock" if engine == "tflm" else "tuned"
    sizes = (flash, ram, arena)
    lacks = tuple(later[1].split()) if len(later) > 1 else ()
    bluetooth = later[2] if len(later) > 2 else "off"
    names = (model_hash, name, engine, board, sensor)
    return Identity(*names, fault, emulated, cache, types, clock_hz, *sizes, version, kernels, lacks, bluetooth)

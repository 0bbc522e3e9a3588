"""Frames and message kinds of the wire protocol, which docs/reference/protocol.md describes."""

import enum
import struct
import zlib
from typing import NamedTuple

from cobs import cobs

VERSION = 3
OLDEST_VERSION = 1
# HELLO and START carry this. Firmware of version 1 ignores it.
OFFER = bytes([VERSION])
MAX_PAYLOAD = 320
# With its header, checksum and framing, a request this long still fits the Nano's 256 B receive ring.
MAX_REQUEST_PAYLOAD = 244
REPLY = 0x80
HEADER = struct.Struct("<BH")
UNITS = struct.Struct("<2f")  # zero and gain, which START and its reply may carry
LOWEST = struct.Struct("<f")  # after them in a reply of version 3: the fewest counts that are a signal
CHECKSUM_BYTES = 4
MAX_FRAME = cobs.max_encoded_length(HEADER.size + MAX_PAYLOAD + CHECKSUM_BYTES)


class Kind(enum.IntEnum):
    HELLO = 0x01
    ECHO = 0x02
    LOAD = 0x03
    PREPARE = 0x04
    RUN = 0x05
    READ = 0x06
    SENSOR = 0x07
    START = 0x08
    KEEP_ALIVE = 0x09
    LAYERS = 0x41
    SAMPLES = 0x42
    PREPARED = 0x43
    VERDICTS = 0x44
    STATUS = 0x45
    HEART_RATE = 0x46
    WORK = 0x47
    RESULT_WORDS = 0x48
    ROWS = 0x49
    ERROR = 0xFF


class Refusal(enum.IntEnum):
    BAD_REQUEST = 1
    WINDOW_LOST = 2
    ENGINE_FAILED = 3


class Readable(enum.IntEnum):
    INPUT = 0
    SPECTRUM = 1
    OUTPUT = 2
    VERDICTS = 3


PLOTTER_LINE_START = "signal:"
SENSOR_STATES = ("unused", "starting", "ready", "missing")
TENSOR_TYPES = ("int8", "float32", "float16", "int16")


class Message(NamedTuple):
    kind: int
    sequence: int
    payload: bytes = b""


def encode(message: Message) -> bytes:
    body = HEADER.pack(message.kind, message.sequence) + message.payload
    return b"\0" + cobs.encode(body + _checksum(body)) + b"\0"


def texts(payload: bytes) -> list[str]:
    """Zero-terminated strings from a board, made safe to print."""
    decoded = payload.removesuffix(b"\0").decode(errors="replace").split("\0")
    return ["".join(character if character.isprintable() else " " for character in text) for text in decoded]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES, "little")


class Decoder:
    """Finds the sound frames in a stream of bytes, and remembers the last text that stood between them."""

    def __init__(self) -> None:
        self._pending = b""
        self._discarded = b""

    def feed(self, received: bytes) -> list[Message]:
        *frames, pending = (self._pending + received).split(b"\0")
        self._pending = pending[-2 * MAX_FRAME :]
        return [message for frame in frames if frame and (message := self._decode(frame))]

    @property
    def last_text(self) -> str:
        """The last whole line that the board printed since its last sound frame, if it is readable."""
        lines = (self._discarded + self._pending).split(b"\n")[:-1]
        line = lines[-1].decode(errors="replace").strip() if lines else ""
        return line[:200] if line.isascii() and line.isprintable() else ""

    def _decode(self, frame: bytes) -> Message | None:
        try:
            content = cobs.decode(frame)
        except cobs.DecodeError:
            content = b""
        body, checksum = content[:-CHECKSUM_BYTES], content[-CHECKSUM_BYTES:]
        if len(body) < HEADER.size or checksum != _checksum(body):
            self._discarded = frame[-MAX_FRAME:]
            return None
        self._discarded = b""
        kind, sequence = HEADER.unpack_from(body)
        return Message(kind, sequence, body[HEADER.size :])

"""Keeps a board streaming into a timeline, across pulled cables and resets."""

import time
import warnings
from collections.abc import Callable

from device_bench import protocol
from device_bench.board import Board, inference_allowance
from device_bench.link import LinkLostError
from device_bench.protocol import Kind, Message
from device_bench.sensor_check import check_sensor
from device_bench.stream.timeline import Timeline
from tinyml_smolk.errors import BoardError, SmolkWarning
from tinyml_smolk.hardware.sensors import Units
from tinyml_smolk.signal import sliding

# Well within the ten seconds after which a board takes itself to be alone.
KEEP_ALIVE_SECONDS = 2.0
RECONNECT_PAUSE_SECONDS = 0.5
SENSOR_CLOCK_TOLERANCE = 0.05


def require_sensor(board: Board) -> None:
    check = check_sensor(board.link, board.identity.sensor)
    if check.state != "ready":
        raise BoardError(f"The board finds no {check.suspect.title}.", check.cure)


class Receiver:
    """`reconnect` returns the board again, or None while it is away. `units` replace the board's own."""

    def __init__(
        self, board: Board, timeline: Timeline, reconnect: Callable[[], Board | None], units: Units | None = None
    ) -> None:
        self.board: Board | None = board
        self.timeline = timeline
        self.reconnects = 0
        self._reconnect = reconnect
        self._start_payload = protocol.OFFER + (protocol.UNITS.pack(*units) if units else b"")
        self._clock = board.link.clock
        self._sensor_missing = False
        self._last_sample = self._last_event = self._last_keep_alive = self._clock()
        self._start(board)

    @property
    def trouble(self) -> str:
        if self.board is None:
            return "CONNECTION LOST: waiting for the board"
        return "SENSOR LOST: check its wires" if self._sensor_missing else ""

    def step(self) -> None:
        """Take what has arrived, or try once to get the board back."""
        try:
            if self.board is None:
                self._resume()
            else:
                self._receive(self.board)
        except LinkLostError as error:
            if self.board is not None:
                warnings.warn(f"{error.cause} Waiting for it to come back.", SmolkWarning, stacklevel=2)
            self.close()
        limit = self.timeline.limit
        if self.trouble and limit is not None and self.timeline.received + self._overdue() >= limit:
            self.timeline.add_gap(limit - len(self.timeline))

    def close(self) -> None:
        if self.board is not None:
            self.board.close()
        self.board = None

    def _overdue(self) -> int:
        return round((self._clock() - self._last_sample) * self.timeline.rate_hz)

    def _start(self, board: Board) -> None:
        board.link.events.clear()
        reply = board.link.request(Kind.START, self._start_payload)
        if len(reply) >= protocol.UNITS.size:
            self.timeline.units = Units(*protocol.UNITS.unpack_from(reply))
        if len(reply) >= protocol.UNITS.size + protocol.LOWEST.size:
            self.timeline.lowest = round(protocol.LOWEST.unpack_from(reply, protocol.UNITS.size)[0])
        self._last_sample = self._last_event = self._last_keep_alive = self._clock()
        self._take(list(board.link.events))

    def _resume(self) -> None:
        board = self._reconnect()
        if board is None:
            time.sleep(RECONNECT_PAUSE_SECONDS)
            return
        self.board = board
        self.reconnects += 1
        # The board starts afresh, and a gap this long makes `smolk segment` do so too.
        self.timeline.add_gap(max(self._overdue(), sliding.flat_samples(self.timeline.rate_hz)))
        self._last_sample = self._clock()
        self._start(board)

    def _receive(self, board: Board) -> None:
        link = board.link
        self._take([message for message in link.receive() if message.sequence == link.sequence])
        now = self._clock()
        if link.board_is_alone:
            raise LinkLostError("The board has left the stream, after a reset or a pause of this computer.")
        if now - self._last_event > inference_allowance(board.manifest):
            raise LinkLostError(f"The board has sent nothing for {now - self._last_event:.0f} s.")
        if now - self._last_keep_alive >= KEEP_ALIVE_SECONDS:
            self._last_keep_alive = now
            link.send(Kind.KEEP_ALIVE)

    def _take(self, events: list[Message]) -> None:
        for event in events:
            self._last_event = self._clock()
            before = self.timeline.received
            self.timeline.add(event)
            if event.kind in (Kind.SAMPLES, Kind.ROWS):
                # Samples that waited in a buffer were taken earlier than they are read.
                longest = (self.timeline.received - before) / self.timeline.rate_hz * (1 + SENSOR_CLOCK_TOLERANCE)
                self._last_sample = min(self._last_event, self._last_sample + longest)
                self._sensor_missing = False
            elif event.kind == Kind.STATUS:
                self._take_status(event.payload)

    def _take_status(self, payload: bytes) -> None:
        if fault := protocol.texts(payload[1:])[0]:
            raise BoardError(f"The board reports: {fault}", "Export the bundle again, then run `smolk flash`.")
        missing = protocol.SENSOR_STATES[payload[0]] == "missing"
        if missing and not self._sensor_missing:
            warnings.warn("The sensor has stopped answering. Check its wires.", SmolkWarning, stacklevel=2)
        self._sensor_missing = missing

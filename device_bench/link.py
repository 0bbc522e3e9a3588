"""Requests and replies over a serial port that may lose or damage bytes."""

import collections
import contextlib
import random
import time
from collections.abc import Callable, Iterator

import serial

from device_bench import protocol
from device_bench.protocol import Kind, Message
from tinyml_smolk.errors import BoardError, first_line

PATIENCE_SECONDS = 10.0
# How long one read waits as a rule, and for a reply that is due at once.
POLL_SECONDS, QUICK_POLL_SECONDS = 0.05, 0.001
# The first wait for a reply lies between these. Until a round trip has been timed, it is the cautious one.
SHORTEST_WAIT_SECONDS = 0.004
CAUTIOUS_WAIT_SECONDS = 0.25
LONGEST_FIRST_WAIT_SECONDS = 4.0
ANSWERED_AT_ONCE = (Kind.LOAD, Kind.READ)  # other requests may keep the board busy, so their wait stays cautious
# On a quick link a missing reply means a lost packet, so the wait grows only after so many repeats.
PROMPT_REPEATS = 4
BACK_OFF = 1.4
# Events that nobody collects, such as those of an earlier host's stream, must not pile up.
MAX_EVENTS = 4096


class LinkLostError(BoardError):
    """The port has gone, or the board has stopped answering."""


class RefusedError(BoardError):
    """The board understood a request and answered with an error."""

    code = 0


class Link:
    """Every request can be repeated without harm, so one that gets no answer is simply sent again."""

    def __init__(self, port: serial.SerialBase) -> None:
        self.port = port
        # An emulated port has a clock of its own, which stands still while the host works.
        self.clock: Callable[[], float] = getattr(port, "clock", time.monotonic)
        self.events: collections.deque[Message] = collections.deque(maxlen=MAX_EVENTS)
        self.repeats = 0
        # A random start keeps replies to an earlier host from passing as ours.
        self.sequence = random.SystemRandom().randrange(2**16)
        self._decoder = protocol.Decoder()
        self._round_trips: dict[int, float] = {}
        self._repeated: dict[tuple[int, int], float] = {}  # the last request, if it was repeated, and how long it took

    @property
    def board_is_alone(self) -> bool:
        """Whether the board is printing for the Serial Plotter."""
        return self._decoder.last_text.startswith(protocol.PLOTTER_LINE_START)

    def request(self, kind: Kind, payload: bytes = b"", work_seconds: float = 0.0) -> bytes:
        """The reply's payload. `work_seconds` is how long the board may be busy before it can answer."""
        self.sequence = (self.sequence + 1) % 2**16
        started = self.clock()
        wait = self._first_wait(kind)
        deadline = started + PATIENCE_SECONDS + 4 * wait + work_seconds
        prompt_repeats, repeats = PROMPT_REPEATS if wait < CAUTIOUS_WAIT_SECONDS else 0, 0
        self.send(kind, payload)
        while (reply := self._await_reply(kind, min(self.clock() + wait, deadline))) is None:
            if self.clock() >= deadline:
                raise self._silence(self.clock() - started)
            repeats += 1
            self.repeats += 1
            if repeats > prompt_repeats:
                wait *= BACK_OFF
            self.send(kind, payload)
        seconds = self.clock() - started
        # The time that a loss cost is no round trip (Karn's rule). It counts only where the link is not known to be
        # quick, or when a second reply shows that nothing was lost.
        if not repeats or (not prompt_repeats and kind not in self._round_trips):
            self._round_trips[kind] = seconds
        self._repeated = {(kind | protocol.REPLY, self.sequence): seconds} if repeats else {}
        return reply

    def _first_wait(self, kind: Kind) -> float:
        """Allows twice the round trip. On a slow link, earlier repeats would only queue up behind the request."""
        if kind in self._round_trips:
            wait = 2 * self._round_trips[kind]
        else:
            wait = min([CAUTIOUS_WAIT_SECONDS, *(4 * seconds for seconds in self._round_trips.values())])
        shortest = SHORTEST_WAIT_SECONDS if kind in ANSWERED_AT_ONCE else CAUTIOUS_WAIT_SECONDS
        return min(max(wait, shortest), LONGEST_FIRST_WAIT_SECONDS)

    def send(self, kind: Kind, payload: bytes = b"") -> None:
        with self._port_errors():
            self.port.write(protocol.encode(Message(kind, self.sequence, payload)))

    def receive(self, timeout: float = POLL_SECONDS) -> list[Message]:
        """Gives what has arrived, after waiting at most `timeout` seconds for a first byte."""
        with self._port_errors():
            if self.port.timeout != timeout:  # setting it configures a real port anew
                self.port.timeout = timeout
            return self._decoder.feed(self.port.read(max(1, self.port.in_waiting)))  # type: ignore[attr-defined]

    def _await_reply(self, kind: Kind, until: float) -> bytes | None:
        reply = None
        timeout = QUICK_POLL_SECONDS if until - self.clock() < POLL_SECONDS else POLL_SECONDS
        while reply is None and self.clock() < until:
            for message in self.receive(timeout):
                if seconds := self._repeated.get((message.kind, message.sequence)):
                    self._round_trips[message.kind & ~protocol.REPLY] = seconds
                if message.sequence != self.sequence:
                    continue
                if message.kind == kind | protocol.REPLY:
                    reply = message.payload
                elif message.kind == Kind.ERROR:
                    raise _refusal(message.payload)
                else:
                    self.events.append(message)
        return reply

    def _silence(self, seconds: float) -> LinkLostError:
        printed = f' It last printed "{self._decoder.last_text}".' if self._decoder.last_text else ""
        return LinkLostError(
            f"The board on {self.port.port} gave no sound answer in {seconds:.0f} s.{printed}",
            "Check the cable, press reset, and run `smolk flash` if it holds another sketch.",
        )

    @contextlib.contextmanager
    def _port_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:  # pyserial's errors are among these
            raise LinkLostError(
                f"The connection to {self.port.port} was lost ({first_line(error)}).",
                "Check the cable. If the port does not come back, press reset twice and run `smolk flash`.",
            ) from error


def _refusal(payload: bytes) -> RefusedError:
    error = RefusedError(
        f"The board reports: {protocol.texts(payload[1:])[0]}", "Export the bundle again, then run `smolk flash`."
    )
    error.code = payload[0] if payload else 0
    return error

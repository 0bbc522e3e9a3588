"""Runs a command in a child process, so that a crash in a native library ends in a message and an exit code.

No handler inside the crashing process could promise that: its heap or its locks may be what broke.
"""

import contextlib
import ctypes
import faulthandler
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from tinyml_smolk.errors import SmolkError

_TRACE_VARIABLE = "SMOLK_CRASH_TRACE"  # tells a child that was started afresh where to write its last stack
_CAN_FORK = sys.platform == "linux"
_SET_PARENT_DEATH_SIGNAL, _SENT_BY_KERNEL = 1, 0x80
_WINDOWS_FAULTS, _WINDOWS_CTRL_C, _WINDOWS_ABORT = 0xC0000000, 0xC000013A, 3
_ENDINGS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGPIPE")  # somebody asked for these
_LIBRARIES = {
    "tflite_micro": "TFLite Micro",
    "tensorflow": "TensorFlow",
    "onnxruntime": "ONNX Runtime",
    "onnx": "the ONNX library",
    "torch": "PyTorch",
    "h5py": "HDF5",
    "unicorn": "the virtual board's emulator",
}


def supervise(report: Callable[[SmolkError], None]) -> None:
    """Returns only in the child. The parent exits as the child did, after `report` if that was a crash."""
    if path := os.environ.pop(_TRACE_VARIABLE, None):
        faulthandler.enable(os.open(path, os.O_WRONLY))
        return
    status, trace = _forked() if _CAN_FORK else _started_afresh()
    if status is None:
        return
    name = _signal_name(status)
    if name in _ENDINGS:
        signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
        status = 128 - status
    elif name:
        error = _crash(name, trace)
        report(error)
        status = error.exit_code
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _signal_name(status: int) -> str | None:
    if sys.platform == "win32":
        crashed = status == _WINDOWS_ABORT or (status >= _WINDOWS_FAULTS and status != _WINDOWS_CTRL_C)
        return f"status {status:#x}" if crashed else None
    return next((x.name for x in signal.Signals if x == -status), f"signal {-status}") if status < 0 else None


def _crash(name: str, trace: str) -> SmolkError:
    if name == "SIGKILL":
        return SmolkError(
            "The command was killed, most likely for want of memory.", "Close other programs, or use less data."
        )
    frames = [line.replace("\\", "/") for line in trace.rpartition("Current thread")[2].splitlines() if "File" in line]
    named = (title for frame in frames[:1] for folder, title in _LIBRARIES.items() if f"/{folder}/" in frame)
    return SmolkError(
        f"The command stopped because {next(named, 'a native library')} crashed ({name}).",
        "Check the file that it was given, or try another precision; and please report it with the model.",
    )


def _read(trace: IO[bytes]) -> str:
    trace.seek(0)
    return trace.read().decode(errors="replace")


def _has_terminal() -> bool:
    with contextlib.suppress(OSError):
        os.close(os.open(os.ctermid(), os.O_RDONLY))
        return True
    return False


def _forked() -> tuple[int | None, str]:
    """A fork costs no second start-up. Each signal reaches the child once, since a second Ctrl-C means more."""
    awaited = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGCHLD}
    parent, shares_group, trace = os.getpid(), _has_terminal(), os.fdopen(os.memfd_create("trace"), "r+b")
    sys.stdout.flush()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    unblocked = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    child = os.fork()
    if child == 0:
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)
        if not shares_group:
            os.setpgid(0, 0)
        faulthandler.enable(trace)
        signal.pthread_sigmask(signal.SIG_SETMASK, unblocked)
        return None, ""
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        sent = signal.sigtimedwait(awaited, 1)
        # What the terminal sends, it sends to the whole group.
        if sent and sent.si_signo != signal.SIGCHLD and not (shares_group and _is_keystroke(sent)):
            os.kill(child, sent.si_signo)
    status = os.waitstatus_to_exitcode(ended[1])
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {-status} & awaited)
    return status, _read(trace)


def _is_keystroke(sent: "signal.struct_siginfo") -> bool:
    return sent.si_code == _SENT_BY_KERNEL and sent.si_signo != signal.SIGHUP


def _started_afresh() -> tuple[int, str]:
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace")
        trace.touch()
        command = [sys.executable, "-P", "-m", "smolk_cli", *sys.argv[1:]]
        with subprocess.Popen(command, env={**os.environ, _TRACE_VARIABLE: str(trace)}) as child:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal sends it to the child too
            signal.signal(signal.SIGTERM, lambda *_: child.terminate())
        return child.returncode, trace.read_text(errors="replace")

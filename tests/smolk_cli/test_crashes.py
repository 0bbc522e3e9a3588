"""A crash in a native library ends a command with a message and an exit code; other endings are as ever."""

import json
import os
import signal
import subprocess
import sys

import pytest

from exporters.backends.tflite.interpreter import HAS_MICRO

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-in command reaches the child by a fork")

PROGRAM = """
import ctypes, os, signal, sys, time
import smolk_cli.main
def app(*_, **__):
    {}
smolk_cli.main.app = app
smolk_cli.main.main()
"""
LONG_SOFTMAX = """
    import numpy as np
    from exporters.backends.tflite.interpreter import MicroRunner
    from exporters.backends.tflite.writer import write_graph
    from exporters.graph import Graph, Quantisation, ops
    port = ops.Input((), (1, 1, 1, 1024), "x", Quantisation(0.01, 0))
    softmax = ops.activation(ops.Softmax, port).but(quant=ops.Softmax.fixed_scale)
    MicroRunner(write_graph(Graph((port,), softmax))).run([np.zeros(1024, np.int8)])
"""
COUNTS_INTERRUPTS = """
    seen = []
    signal.signal(signal.SIGINT, lambda *_: seen.append(1))
    print(os.getpid(), flush=True)
    while not seen: time.sleep(0.01)
    time.sleep(0.3)
    sys.exit(10 + len(seen))
"""


def start(body, *arguments):
    command = [sys.executable, "-c", PROGRAM.format(body), *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        pytest.param(
            LONG_SOFTMAX,
            "TFLite Micro crashed (SIGABRT)",
            marks=pytest.mark.skipif(not HAS_MICRO, reason="no TFLite Micro here"),
        ),
        ("ctypes.string_at(0)", "a native library crashed (SIGSEGV)"),
        ("from exporters.quiet import captured_output\n    with captured_output(): os.abort()", "crashed (SIGABRT)"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "want of memory"),
    ],
    ids=["TFLite Micro", "bad pointer", "while output is captured", "killed"],
)
def test_a_crash_gives_one_line_and_json(body, said):
    process = start(body, "--json")
    out, errors = process.communicate(timeout=60)
    assert process.returncode == 2
    assert said in json.loads(out)["error"]
    assert errors.splitlines()[-1] == f"error: {json.loads(out)['error']}"


@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_an_interrupt_reaches_the_command_once(send):
    with start(COUNTS_INTERRUPTS) as process:
        process.stdout.readline()
        send(process.pid, signal.SIGINT)
        assert process.wait(30) == 11


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_ending_the_command_leaves_nothing_running(number):
    process = start(COUNTS_INTERRUPTS)
    process.stdout.readline()
    process.send_signal(number)
    assert process.communicate(timeout=30) == ("", "")  # the pipes close only once the child has gone too
    assert process.returncode == -number


@pytest.mark.parametrize(("argument", "code"), [("--version", 0), ("--no-such-flag", 2)])
def test_without_a_fork_the_command_starts_afresh(argument, code):
    program = "from smolk_cli import main, supervisor; supervisor._CAN_FORK = False; main.main()"
    done = subprocess.run([sys.executable, "-c", program, argument], capture_output=True, text=True, check=False)
    assert (done.returncode, bool(done.stdout), bool(done.stderr)) == (code, code == 0, code != 0)

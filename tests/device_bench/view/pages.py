"""Synthetic recordings, and `smolk.view` running in a thread."""

import contextlib
import http.client
import json
import queue
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode, urlsplit

import numpy as np

import smolk
from tests.tinyml_smolk.pulses import steady_pulse

RATE_HZ = 50
PATIENCE_SECONDS = 240
SHAKEN = (20, 26)


def write_pulse(path, seconds=80, name="ppg"):
    """A synthetic pulse of 70 a minute, which is shaken for a few seconds."""
    values = steady_pulse(seconds, rate_hz=RATE_HZ)
    shaken = values[SHAKEN[0] * RATE_HZ : SHAKEN[1] * RATE_HZ]
    shaken += np.convolve(np.random.default_rng(1).normal(0, 2, len(shaken)), np.hanning(11), "same")
    np.savetxt(path, np.c_[np.arange(len(values)) / RATE_HZ, values], "%.4f", ",", header=f"time_s,{name}", comments="")
    return path


class Served:
    def __init__(self, url):
        self.url, self.result = url, None
        self.identity = self.ask("state")["identity"]

    def request(self, method, path, body=None, headers=None):
        address = urlsplit(self.url)
        with contextlib.closing(http.client.HTTPConnection(address.hostname, address.port)) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()

    def ask(self, question, **fields):
        return json.loads(self.request("GET", f"/api/{question}?{urlencode(fields)}")[1])

    def tell(self, edit, **fields):
        return json.loads(self.request("POST", f"/api/{edit}", json.dumps({"identity": self.identity} | fields))[1])


@contextlib.contextmanager
def served(*arguments, **options):
    urls = queue.Queue()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(smolk.view, *arguments, browser=False, ready=urls.put, **options)
        running.add_done_callback(lambda _: urls.put(None))
        page = Served(urls.get(timeout=PATIENCE_SECONDS) or running.result())
        try:
            yield page
        finally:
            with contextlib.suppress(OSError):  # it has ended already
                page.tell("quit")
            page.result = running.result(PATIENCE_SECONDS)

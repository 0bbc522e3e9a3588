"""The page, in a real browser."""

import contextlib
import csv
import dataclasses
import functools
import json
import re
import shlex
import signal
import subprocess
import sys

import pytest
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import WebDriverWait

from tests.device_bench.view.pages import PATIENCE_SECONDS, SHAKEN, served, write_pulse
from tinyml_smolk.models.checkpoints import load_model, save_model
from tinyml_smolk.recordings import read_recording

MARKUP = "<img src=x onerror=document.title=1>"


class Page:
    def __init__(self, browser, url):
        self.browser = browser
        browser.get_log("browser")
        browser.get(url)
        self.wait(lambda: self.texts("#captions .lane"))

    def wait(self, condition):
        waiting = WebDriverWait(self.browser, PATIENCE_SECONDS / 4, 0.1, [StaleElementReferenceException])
        waiting.until(lambda _: condition())

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)"
        return self.browser.execute_script(script, selector)

    def element(self, name):
        return self.browser.find_element("id", name)

    def range(self):
        return self.browser.execute_script("return document.getElementById('plot').layout.xaxis.range")

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def drag(self, start, end):
        surface, (first, last) = self.element("surface"), self.range()
        left, right = (round(((time - first) / (last - first) - 0.5) * surface.size["width"]) for time in (start, end))
        actions = ActionChains(self.browser, duration=20).move_to_element_with_offset(surface, left, 0)
        actions.click_and_hold().move_by_offset(right - left, 0).release().perform()

    def await_labelled(self, clock):
        self.wait(lambda: self.texts("#labelled") == [clock])

    def assert_no_errors(self):
        assert not self.element("error").is_displayed()
        assert self.browser.get_log("browser") == []


@contextlib.contextmanager
def command(*arguments):
    """Runs `smolk view` as a user does, gives its address, and ends it with Ctrl-C."""
    line = [sys.executable, "-m", "smolk_cli", "view", *map(str, arguments), "--no-browser", "--json"]
    heed_ctrl_c = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    process = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c)
    with process, contextlib.ExitStack() as cleanup:
        cleanup.callback(process.kill)
        try:
            yield next(found[0] for said in process.stderr if (found := re.search(r"http://127\.0\.0\.1:\d+/", said)))
        finally:
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=PATIENCE_SECONDS)
    assert process.returncode == 0, err
    assert json.loads(out)["labelled_seconds"] > 0


def rows(path):
    lines = list(csv.reader(path.read_text().splitlines()))[1:]
    return [(round(float(start)), round(float(end)), label) for start, end, label in lines]


def test_labels_survive_a_restart_and_fine_tune_a_model_that_streams(browser, tmp_path, smolk):
    recording, labels = write_pulse(tmp_path / "my wrist.csv", 100), tmp_path / "my wrist.labels.csv"
    with command(recording) as url:
        page = Page(browser, url)
        page.press("w")
        page.wait(lambda: page.range() == pytest.approx([0, 100]))
        page.press("1")
        page.drag(2, 72)
        page.press("2")
        page.drag(*SHAKEN)
        page.drag(80, 90)
        page.await_labelled("1:20")
        page.press("z")
        page.await_labelled("1:10")
        drawn = [
            (0, 2, "unlabelled"),
            (2, 20, "clean"),
            (20, 26, "artifact"),
            (26, 72, "clean"),
            (72, 100, "unlabelled"),
        ]
        assert rows(labels) == drawn
        page.assert_no_errors()

    with served(recording) as again:
        page = Page(browser, again.url)
        page.await_labelled("1:10")
        assert page.texts("#captions .span")[:3] == ["clean", "artifact", "clean"]
        (dice,), (line,) = page.texts("#dice"), page.texts("#command")
    assert {path.name for path in tmp_path.iterdir()} == {recording.name, labels.name}
    scores = smolk("eval", "ppg-live", "--data", recording, "--labels", labels, "--json").json
    assert dice == f"{scores['dice']:.3f}" and scores["dice"] > 0.6

    tuned = smolk(*shlex.split(line)[1:], "--steps", 5, "--json").json
    assert tuned["held_out"]["after"]["specificity"] > 0.8
    assert smolk("export", tuned["out"], "--out", tmp_path / "bundle").code == 0
    streamed = smolk("stream", tmp_path / "bundle", "--replay", recording, "--seconds", 12, "--json").json
    assert streamed["samples_judged"] > 0 and streamed["agreement"] > 0.95


def test_zooming_panning_and_starting_from_the_model(browser, tmp_path):
    with served(write_pulse(tmp_path / "pulse.csv")) as server:
        page = Page(browser, server.url)
        page.press(Keys.ARROW_RIGHT)
        page.wait(lambda: page.range() == pytest.approx([15, 75]))
        ActionChains(browser).scroll_from_origin(ScrollOrigin.from_element(page.element("surface")), 0, -400).perform()
        page.wait(lambda: page.range()[1] - page.range()[0] < 40)
        page.press(Keys.HOME, "k")
        page.wait(lambda: browser.find_elements("css selector", "#plot .hm image"))
        page.press("w", "a")
        page.await_labelled("1:20")
        assert page.texts("#dice") == ["1.000"]
        page.press("e")
        page.wait(lambda: page.range() == pytest.approx([0, 80]))
        page.drag(40, 50)
        page.await_labelled("1:10")
        page.press("zz")
        page.await_labelled("0:00")
        page.press("y")
        page.await_labelled("1:20")
        page.assert_no_errors()
        page.element("quit").click()
        page.wait(lambda: "has ended" in page.texts("body")[0])
    assert server.result["labelled_seconds"] == 80


def test_a_classifiers_windows_are_named_and_names_stay_text(browser, tmp_path):
    model = load_model("af-smolk")
    model.spec = dataclasses.replace(model.spec, classes=tuple(f"{name}{MARKUP}" for name in model.spec.classes))
    save_model(model, tmp_path / "model.safetensors")
    recording = write_pulse(tmp_path / f"{MARKUP}.csv", 40, MARKUP)
    with served(recording, model=tmp_path / "model.safetensors") as server:
        page = Page(browser, server.url)
        assert len(page.texts("#captions .span")) == 4
        first_window = browser.find_element("css selector", "#captions .span")
        ActionChains(browser).move_to_element(first_window).click().perform()
        page.await_labelled("0:10")
        page.press("k")
        page.wait(lambda: browser.find_elements("css selector", "#plot .hm image"))
        for selector in ("#title", "#remarks", "#brushes", "#captions", "#command", "#saved"):
            assert MARKUP in page.texts(selector)[0]
        assert browser.find_elements("tag name", "img") == []
        page.assert_no_errors()


def test_a_live_stream_is_shown_recorded_and_then_labelled(browser, tmp_path, bundle_of):
    with served(bundle=bundle_of("ppg-live"), port="virtual", out=tmp_path / "live.csv") as server:
        page = Page(browser, server.url)
        page.wait(lambda: "clean" in page.texts("#captions .span") and server.ask("state")["extent"][1] > 6)
        assert "the virtual board" in page.texts("#title")[0]
        assert "still being recorded" in server.tell("draw", start=0, end=1, code=1)["error"]
        page.element("stop").click()
        page.await_labelled("0:00")
        page.wait(lambda: "Labels" in page.texts("#captions .strip"))
        page.drag(1, 4)
        page.await_labelled("0:03")
        page.assert_no_errors()
    assert read_recording(tmp_path / "live.csv").seconds > 6
    assert rows(tmp_path / "live.labels.csv")[1] == (1, 4, "artifact")

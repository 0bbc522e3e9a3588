import errno
import subprocess
import sys

import pytest

from device_bench import flash
from device_bench.boards.nano import arduino_cli
from device_bench.boards.virtual.build import build_firmware
from exporters.bundle import Footprint
from tests.arduino.src.ports.toy import build_toy, toy_bundle
from tinyml_smolk.errors import InputError

BOOTLOADER = 0x005A
FITS = Footprint(2048, 14_000, 50_000, True, ())
TOO_LARGE = Footprint(2048, 310_000, 60_000, False, ())


def test_flash_builds_uploads_and_shakes_hands(smolk, world, toy):
    outcome = smolk("flash", toy.path, "--json")
    assert outcome.code == 0, outcome.err
    expected = {"port": "/dev/nano0", "model_hash": toy.manifest.model_hash, "engine": "tflm", "flash_bytes": 190_000}
    assert outcome.json.items() >= expected.items()
    assert world.commands == ["version", "compile", "upload"]
    assert (outcome.json["sensor_state"], "warning" in outcome.err) == ("ready", False)


def test_a_missing_sensor_is_a_warning_with_the_wiring(smolk, world, toy):
    world.sensors.attached = False
    outcome = smolk("flash", toy.path, "--json")
    assert (outcome.code, outcome.json["sensor_state"], "SDA to A4" in outcome.err) == (0, "missing", True)


def test_an_exported_model_is_flashed_with_the_native_engine(smolk, world, bundle_of):
    bundle = bundle_of("ppg-small")
    world.elf = build_firmware(bundle.sketch_path)
    outcome = smolk("flash", bundle.path, "--engine", "native")
    assert outcome.code == 0, outcome.err
    assert bundle.manifest.model_hash in outcome.out


@pytest.mark.parametrize(
    ("engine", "sensor", "values"),
    [("tflm", "max30102-swapped", (1, 0, 1)), ("native", "analog", (0, 1, 0)), ("native", "max30102", (0, 0, 0))],
)
def test_options_reach_the_compiler_as_the_macros_of_options_h(smolk, world, toy, engine, sensor, values):
    world.set(upload_fails=True)
    smolk("flash", toy.path, "--engine", engine, "--sensor", sensor)
    flags = "build.extra_flags=-DSM_ENGINE_TFLM={} -DSM_SENSOR_ANALOG={} -DSM_SENSOR_SWAP_LEDS={}".format(*values)
    flags += " -DSM_TFLM_TUNED=1"
    assert world.state["calls"][1][1:5] == ["--profile", engine, "--build-property", flags]
    config = (toy.sketch_path / "options.h").read_text()
    assert all(f"#ifndef {name}\n" in config for name in flash.sketch_macros(engine, sensor))


def test_stock_kernels_are_built_when_asked_for_and_checked_in_the_handshake(smolk, world, toy):
    outcome = smolk("flash", toy.path, "--kernels", "stock")
    assert "-DSM_TFLM_TUNED=0" in world.state["calls"][1][4]
    assert (outcome.code, "still runs the tflm engine with tuned kernels" in outcome.err) == (2, True)


def test_a_bundle_from_before_the_tuned_kernels_is_flashed_with_the_stock_ones(smolk, world, tmp_path):
    bundle = toy_bundle(tmp_path / "old", stock=None)
    world.elf = build_toy(bundle, "stock")
    outcome = smolk("flash", bundle.path, "--json")
    assert (outcome.code, outcome.json["kernels"], "Export it again" in outcome.err) == (0, "stock", True)


@pytest.mark.parametrize(("lacks", "cause"), [([], "310,000 B of RAM"), (["GELU"], "the library lacks GELU")])
def test_what_only_the_stock_kernels_cannot_run_is_refused_for_them(smolk, world, tmp_path, lacks, cause):
    bundle = toy_bundle(tmp_path / "large", stock=TOO_LARGE, details={"library_lacks": lacks})
    outcome = smolk("flash", bundle.path, "--kernels", "stock")
    assert (outcome.code, cause in outcome.err, "--kernels tuned" in outcome.err) == (1, True, True)


def test_the_native_engine_has_no_stock_kernels(toy):
    with pytest.raises(InputError, match="Only the tflm engine"):
        flash.flash(toy, engine="native", kernels="stock")


def test_the_library_refuses_an_unknown_engine(toy):
    with pytest.raises(InputError, match="tflm, native"):
        flash.flash(toy, engine="fast")


@pytest.mark.parametrize(
    ("native", "export", "cure"),
    [
        (FITS, {}, "Use --engine native, which needs 14,000 B"),
        (TOO_LARGE, {"precision": "float16"}, "--precision int8"),
        (TOO_LARGE, {"precision": "int8"}, "--fast"),
        (TOO_LARGE, {"precision": "int8", "details": {"fast": {"factor": 4}}}, "Use a smaller model"),
    ],
)
def test_what_will_not_fit_is_refused_beforehand_with_what_would(smolk, world, tmp_path, native, export, cure):
    bundle = toy_bundle(tmp_path / "large", engines={"tflm": TOO_LARGE, "native": native}, **export)
    outcome = smolk("flash", bundle.path)
    assert (outcome.code, world.commands) == (1, [])
    assert "310,000 B of RAM" in outcome.err
    assert cure in outcome.err


def test_a_sketch_that_leaves_no_heap_is_not_uploaded(smolk, world, toy):
    world.set(data_bytes=259_000)
    outcome = smolk("flash", toy.path)
    assert (outcome.code, "upload" in world.commands, "259,000 B" in outcome.err) == (1, False, True)


@pytest.mark.parametrize(
    ("code", "words"), [(errno.EACCES, "no permission"), (errno.EBUSY, "Serial Monitor"), (errno.ENOENT, "no port")]
)
def test_an_unusable_port_is_explained_before_any_build(smolk, world, toy, code, words):
    world.set(ports=[world.nano("/dev/nano0", errno=code)])
    outcome = smolk("flash", toy.path)
    assert (outcome.code, world.commands, words in outcome.err) == (2, [], True)


@pytest.mark.parametrize(
    ("options", "words"), [([], "No Nano 33 BLE is attached"), (["--port", "virtual"], "can be flashed")]
)
def test_flash_needs_a_real_board(smolk, world, toy, options, words):
    world.set(ports=[])
    outcome = smolk("flash", toy.path, *options)
    assert (outcome.code, words in outcome.err) == (2, True)


def test_a_board_in_its_bootloader_is_flashed_and_found_again(smolk, world, toy):
    world.set(ports=[world.nano("/dev/boot", BOOTLOADER, "1-1:1.2")], ports_after_upload=[world.nano("/dev/nano3")])
    assert smolk("flash", toy.path, "--json").json["port"] == "/dev/nano3"


def test_a_renamed_port_is_followed_and_another_nano_left_alone(smolk, world, toy):
    other = world.nano("/dev/nano0", location="1-2:1.0")
    world.set(
        ports=[other, world.nano("/dev/nano1")],
        ports_after_build=[other, world.nano("/dev/nano2")],
        ports_after_upload=[other, world.nano("/dev/nano3")],
    )
    assert smolk("flash", toy.path, "--port", "/dev/nano1", "--json").json["port"] == "/dev/nano3"
    assert world.opened == ["/dev/nano1", "/dev/nano3"]


def test_without_usb_details_the_port_is_the_one_arduino_cli_reports(smolk, world, toy):
    before, after = ([world.nano(name, None, None, None)] for name in ("/dev/plain0", "/dev/plain1"))
    world.set(ports=before, ports_after_upload=after, reported_port="/dev/plain1")
    assert smolk("flash", toy.path, "--port", "/dev/plain0", "--json").json["port"] == "/dev/plain1"


def test_a_new_port_is_awaited_while_the_system_sets_it_up(smolk, world, toy, monkeypatch):
    monkeypatch.setattr(flash, "RETURN_TIMEOUT_S", 60.0)
    world.refusals_after_upload = [errno.ENOENT, errno.EACCES, errno.EBUSY]
    assert (smolk("flash", toy.path).code, world.refusals_after_upload) == (0, [])


@pytest.mark.parametrize(("products", "words"), [([], "did not come back"), ([BOOTLOADER], "in its bootloader")])
def test_a_board_that_does_not_start_is_explained(smolk, world, toy, products, words):
    world.set(ports_after_upload=[world.nano("/dev/nano0", product) for product in products])
    outcome = smolk("flash", toy.path)
    assert (outcome.code, words in outcome.err) == (2, True)


def test_an_upload_that_did_not_take_is_caught_by_the_handshake(smolk, world, toy, tmp_path):
    newer = toy_bundle(tmp_path / "newer", name="newer", model_hash="f" * 16)
    outcome = smolk("flash", newer.path)
    assert (outcome.code, "runs toy" in outcome.err, "holds newer" in outcome.err) == (2, True, True)
    outcome = smolk("flash", toy.path, "--engine", "native")
    assert (outcome.code, "still runs the tflm engine" in outcome.err) == (2, True)


def test_flash_and_doctor_repeat_why_the_engine_did_not_start(smolk, world, tmp_path):
    cramped = toy_bundle(tmp_path / "cramped", arena_bytes=512)
    world.elf = build_toy(cramped)
    outcome = smolk("flash", cramped.path)
    assert (outcome.code, "arena of 512 bytes is too small" in outcome.err) == (2, True)
    outcome = smolk("doctor", "--json")
    assert (outcome.code, "arena of 512 bytes is too small" in outcome.out) == (1, True)


def test_an_old_library_index_is_refreshed_once(smolk, world, toy):
    world.set(install_trouble="Library 'Chirale_TensorFLowLite' not found")
    assert smolk("flash", toy.path).code == 0
    assert world.commands == ["version", "compile", "lib", "compile", "upload"]


@pytest.mark.parametrize(
    ("scene", "words"),
    [
        ({"version": "0.35.3"}, "too old"),
        ({"install_trouble": "Error downloading the index"}, "(Error downloading the index). The first build needs"),
        ({"compiler_err": f"In file x\n/{'long/' * 60}link.c:3:1: error: no such type\n"}, "(link.c:3:1: error: no"),
        ({"compiler_err": "/tools/ld: region `RAM' overflowed by 8 bytes\ncollect2: error: ld"}, "overflowed by 8"),
        ({"compiler_err": ""}, "(Error during build: exit status 1)"),
        ({"upload_fails": True}, "(No device found on nano0). Press the reset button twice"),
    ],
)
def test_arduino_cli_s_failures_become_one_line(smolk, world, toy, scene, words):
    world.set(**scene)
    outcome = smolk("flash", toy.path, "--json")
    assert (outcome.code, words in outcome.json["error"]) == (2, True), outcome.err


@pytest.mark.parametrize("version", ["1.0.0", "v2.1.0-rc.1", "nightly-20261101", "0.0.0-git", "git-snapshot"])
def test_current_and_unnumbered_versions_are_accepted(world, version):
    world.set(version=version)
    assert arduino_cli.ArduinoCli().version == version


@pytest.mark.parametrize(
    ("script", "words"),
    [(None, "not installed"), ("print('hello')", "is not arduino-cli"), ("import time; time.sleep(60)", "not finish")],
)
def test_a_missing_foreign_or_hung_tool_is_explained(smolk, world, toy, monkeypatch, script, words):
    if script is None:
        world.tool.unlink()
    else:
        world.tool.write_text(f"#!{sys.executable} -S\n{script}\n")
    if "sleep" in (script or ""):
        monkeypatch.setitem(arduino_cli.TIMEOUTS_S, "version", 0.1)
    outcome = smolk("flash", toy.path)
    assert (outcome.code, words in outcome.err) == (2, True)


def test_flash_and_doctor_import_neither_torch_nor_tensorflow():
    check = "import sys, device_bench.doctor; sys.exit(bool({'torch', 'tensorflow'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0

"""`flash --fqbn` and `flash --ble`, with a stand-in for arduino-cli."""

import dataclasses
import shutil
from pathlib import Path

import pytest

from device_bench import board
from device_bench.boards.nano import ports
from device_bench.boards.virtual.build import build_firmware
from exporters.bundle import Footprint
from tests.arduino.src.ports.toy import toy_bundle
from tinyml_smolk.hardware.boards import NANO_ZEPHYR
from tinyml_smolk.spec import SignalSpec

FEATHER, PICO, UNO = "adafruit:samd:adafruit_feather_m4", "rp2040:rp2040:rpipico2", "arduino:renesas_uno:minima"
ZEPHYR_LOADER = 0x035A


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("device_bench.boards.nano.staging.user_cache_path", lambda _: tmp_path / "cache")


def sized(folder, ram_bytes, flash_bytes=150_000):
    needs = Footprint(2048, ram_bytes, flash_bytes, ram_bytes <= 200_000, ())
    return toy_bundle(folder, engines={"tflm": needs, "native": needs})


def test_another_board_is_found_and_built_with_its_own_core_and_flags(smolk, world, bundle_of):
    bundle = bundle_of("ppg-small", fast=True)
    world.elf = build_firmware(bundle.sketch_path)
    feather = world.nano("/dev/feather", 0x8022, "1-2:1.0", 0x239A)
    world.set(cores=["adafruit:samd"], ports=[world.nano("/dev/nano0"), feather])
    outcome = smolk("flash", bundle.path, "--fqbn", FEATHER, "--json")
    assert outcome.code == 0, outcome.err
    assert outcome.json.items() >= {"port": "/dev/feather", "engine": "native", "fqbn": FEATHER}.items()
    _, compiled, uploaded = world.state["calls"]
    assert compiled[:3] + uploaded[:3] == ["compile", "--fqbn", FEATHER, "upload", "--fqbn", FEATHER]
    assert "--build-property" not in compiled  # build.extra_flags holds this core's processor
    options = (Path(compiled[3]) / "options.h").read_text()
    assert options.startswith("#define SM_ENGINE_TFLM 0\n")
    assert '#define SM_BOARD_NAME "Feather M4 Express"\n' in options
    assert (bundle.sketch_path / "options.h").read_text().startswith("/*")


def test_a_nano_with_the_zephyr_loader_is_found_and_keeps_that_core(smolk, world, toy):
    world.set(cores=["arduino:zephyr_main"], ports=[world.nano("/dev/nano0", ZEPHYR_LOADER)])
    assert ports.find_nano() == "/dev/nano0"
    assert smolk("flash", toy.path, "--engine", "tflm", "--json").json["fqbn"] == NANO_ZEPHYR.fqbn


def test_no_board_but_a_nano_is_used_unasked(smolk, world, toy):
    world.set(ports=[world.nano("/dev/pico", 0x000F, vid=0x2E8A)])
    outcome = smolk("flash", toy.path)
    assert (outcome.code, world.opened, ports.find_nano()) == (2, [], None)


@pytest.mark.parametrize(
    ("fqbn", "ram_bytes", "flash_bytes", "fits"),
    [
        (UNO, 19_000, 150_000, True),
        (UNO, 30_000, 150_000, False),
        (UNO, 19_000, 400_000, False),
        (PICO, 310_000, 2_000_000, True),
        (f"{FEATHER}:speed=200", 190_000, 150_000, False),
    ],
)
def test_each_board_s_memory_decides_what_fits(smolk, world, tmp_path, fqbn, ram_bytes, flash_bytes, fits):
    outcome = smolk("flash", sized(tmp_path / "b", ram_bytes, flash_bytes).path, "--fqbn", fqbn, "--port", "/dev/nano0")
    assert ("does not fit" not in outcome.err, "compile" in world.commands) == (fits, fits)


def test_ppg_live_fits_the_smallest_board(smolk, world, bundle_of):
    bundle = bundle_of("ppg-live")
    world.elf = build_firmware(bundle.sketch_path)
    world.set(cores=["arduino:renesas_uno"], data_bytes=18_000)
    assert smolk("flash", bundle.path, "--fqbn", UNO, "--port", "/dev/nano0").code == 0
    static_ram_bytes = board.connect(bundle, "virtual").identity.static_ram_bytes
    assert static_ram_bytes < bundle.manifest.engines["native"].ram_bytes < static_ram_bytes + 3000


@pytest.mark.parametrize(
    ("arguments", "scene", "words"),
    [
        (("--fqbn", "pico"), {}, "listall"),
        (("--fqbn", PICO), {}, "No Pico 2 is attached"),
        (("--fqbn", "esp32:esp32:esp32s3"), {}, "Give its --port"),
        (("--fqbn", "esp32:esp32:esp32s3", "--port", "/dev/nano0"), {}, "core install esp32:esp32`"),
        (("--fqbn", PICO, "--ble"), {}, "does not support the Pico 2"),
        (
            ("--fqbn", NANO_ZEPHYR.fqbn, "--ble"),
            {"cores": ["arduino:zephyr_main"], "compiler_err": "fatal error: ArduinoBLE.h: No such file or directory"},
            "lib install ArduinoBLE@2.0.1",
        ),
        (("--ble",), {}, "Bluetooth did not start"),  # the board comes back with a sketch that has none
    ],
)
def test_what_goes_wrong_is_named_with_its_cure(smolk, world, toy, arguments, scene, words):
    world.set(**scene)
    outcome = smolk("flash", toy.path, *arguments)
    assert (outcome.code, words in " ".join(outcome.err.split())) == (2, True), outcome.err


@pytest.mark.parametrize("arguments", [("--ble",), ("--fqbn", PICO)])
def test_a_sketch_from_an_earlier_release_must_be_exported_again(smolk, world, tmp_path, arguments):
    bundle = toy_bundle(tmp_path / "old")
    shutil.rmtree(bundle.sketch_path / "src" / "ports")
    outcome = smolk("flash", bundle.path, *arguments)
    assert (outcome.code, "Export it again" in outcome.err, world.commands) == (2, True, [])


def test_bluetooth_is_built_only_when_asked_for(smolk, world, toy, monkeypatch):
    parse = board.parse_identity
    monkeypatch.setattr(board, "parse_identity", lambda reply: dataclasses.replace(parse(reply), bluetooth="on"))
    assert "anyone near" in smolk("flash", toy.path, "--ble").out
    assert smolk("flash", toy.path).code == 0
    flags = [call[4] for call in world.state["calls"] if call[0] == "compile"]
    assert ["-DSM_BLE=1" in text for text in flags] == [True, False]
    assert "#define SM_BLE 0\n" in (toy.sketch_path / "options.h").read_text()


@pytest.mark.parametrize(("ram_bytes", "flash_bytes"), [(190_000, 150_000), (50_000, 900_000)])
def test_bluetooth_counts_in_the_budget(smolk, world, tmp_path, ram_bytes, flash_bytes):
    outcome = smolk("flash", sized(tmp_path / "b", ram_bytes, flash_bytes).path, "--ble")
    assert (outcome.code, "Leave out --ble" in outcome.err, world.commands) == (1, True, [])


def test_bluetooth_needs_a_heart_rate(smolk, world, tmp_path):
    bundle = toy_bundle(tmp_path / "b", spec=SignalSpec("classification", 64.0, 64, classes=("a", "b")))
    outcome = smolk("flash", bundle.path, "--ble")
    assert (outcome.code, "gives no heart rate" in outcome.err) == (2, True)

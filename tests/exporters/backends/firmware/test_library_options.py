import dataclasses
import shutil

import pytest

from device_bench.board import connect
from device_bench.boards.virtual.build import build_firmware
from exporters.backends.firmware import sketch
from exporters.backends.firmware.naming import library_name
from exporters.backends.firmware.sensing import choose_library, require_sensor_suits, require_streaming, sketch_streams
from exporters.bundle import Library
from tests.device_bench.toys import PPG, toy_bundle
from tinyml_smolk.errors import BoardError, InputError
from tinyml_smolk.hardware.sensors import IMU, MAX30102, MAX30102_IMU
from tinyml_smolk.spec import SignalSpec


def values_from(channels, rate_hz):
    return SignalSpec("regression", rate_hz, 100, channels, classes=("value",))


@pytest.mark.parametrize(
    ("model", "name"),
    [("ppg-live", "ppg_live"), ("My Net (2)", "my_net_2"), ("1d", "model_1d"), ("é", "model"), ("Math", "math_model")],
)
def test_a_library_is_named_after_its_model(model, name):
    assert library_name(None, model) == name


@pytest.mark.parametrize("name", ["", "2x", "a-b", "a__b", "_a", "../a", "é", "x" * 41, "stdio", "Arduino"])
def test_a_name_that_would_not_build_is_refused(name):
    with pytest.raises(InputError, match="The name"):
        library_name(name, "model")


@pytest.mark.parametrize(
    ("spec", "given", "sensor", "sensor_hz", "streams"),
    [
        (PPG, {}, "max30102", 100, True),
        (PPG, {"sensor_hz": 250}, "analog", 250, True),
        (PPG, {"sensor_hz": 128}, "max30102", 128, False),
        (PPG, {"sensor": "analog"}, "analog", 100, True),
        (values_from(("Pleth",), 125), {}, "max30102", 100, True),
        (values_from(("I",), 64), {}, "analog", 250, True),
        (values_from(("ECG",), 360), {}, "analog", 500, True),
        (values_from(("EDA",), 4), {}, "analog", 100, True),
        (values_from(("EEG",), 173.61), {}, "analog", 173.61, False),
        (values_from(("I", "II"), 500), {}, "analog", 500, False),
    ],
)
def test_the_sensor_and_its_rate_fit_the_model(spec, given, sensor, sensor_hz, streams):
    library = choose_library(spec, "toy", **given)
    assert (library, sketch_streams(spec, library)) == (Library("toy", sensor, sensor_hz), streams)


@pytest.mark.parametrize(
    ("channels", "rate_hz", "stated", "sensor", "sensor_hz", "columns", "streams"),
    [
        ("aX,aY,aZ,gX,gY,gZ", 119, None, "imu", 119, "ax,ay,az,gx,gy,gz", True),
        ("Gyro Z,acc_x", 50, None, "imu", 50, "gz,ax", True),
        ("accel_z", 104, None, "imu", 104, "az", True),
        ("x,y,z", 62.5, "imu", "imu", 100, "ax,ay,az", True),
        ("ax,Pleth", 64, "max30102+imu", "max30102+imu", 100, "ax,raw", True),
        ("PPG", 25, "max30102+imu", "max30102+imu", 50, "raw", True),
        ("red,IR", 100, "max30102", "max30102", 100, "red,raw", True),
        ("I,II", 500, "analog", "analog", 500, "raw,a1", True),
        # Unless a sensor is stated, the library takes several channels at the model's own rate.
        ("ax,ay,az", 62.5, None, "imu", 62.5, "ax,ay,az", False),
        ("ppg,ax", 64, None, "max30102+imu", 64, "raw,ax", False),
        ("x,y,z", 100, None, "analog", 100, "", False),
        ("ax,mag_x", 100, None, "analog", 100, "", False),
    ],
)
def test_channels_are_matched_to_a_sensor_by_name(channels, rate_hz, stated, sensor, sensor_hz, columns, streams):
    spec = values_from(tuple(channels.split(",")), rate_hz)
    library = choose_library(spec, "toy", sensor=stated)
    assert (library.sensor, library.sensor_hz, ",".join(library.columns)) == (sensor, sensor_hz, columns)
    assert sketch_streams(spec, library) == streams


@pytest.mark.parametrize("channels", [("1", "2", "3"), ("ax", "acc_x"), ("ppg", "ax"), ("ax", "mag_x")])
def test_channels_that_the_motion_sensor_lacks_are_refused(channels):
    with pytest.raises(InputError, match="gives ax, ay, az, gx, gy, gz, and the model takes"):
        choose_library(values_from(channels, 100), "toy", sensor="imu")


def test_a_sketch_cannot_be_flashed_for_a_sensor_with_other_columns(tmp_path):
    moving, still = (toy_bundle(tmp_path / name, values_from((name,), 100)).manifest for name in ("ax", "ppg"))
    require_sensor_suits(moving, IMU)
    for manifest, sensor in ((moving, MAX30102), (still, IMU), (still, MAX30102_IMU)):
        with pytest.raises(InputError, match="Export it again"):
            require_sensor_suits(manifest, sensor)
    assert (moving.format_version, still.format_version, "columns" in still.to_json()) == (3, 2, False)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"sensor": "camera"}, "no sensor"),
        ({"sensor_hz": 2}, "from 10 Hz"),
        ({"sensor_hz": float("nan")}, "from 10 Hz"),
        ({"sensor_hz": 1009}, "simple proportion"),
        ({"sensor_hz": 62.5}, "whole number"),
        ({"sensor": "max30102", "sensor_hz": 250}, "25, 50, 100"),
    ],
)
def test_a_sensor_that_cannot_feed_the_model_is_refused(given, complaint):
    with pytest.raises(InputError, match=complaint):
        choose_library(PPG, "toy", **given)


def test_a_released_classifier_is_told_to_export_again(tmp_path):
    manifest = toy_bundle(tmp_path, values_from(("I",), 64)).manifest
    with pytest.raises(InputError, match="Export it again"):
        require_streaming(dataclasses.replace(manifest, library=None))


@pytest.mark.parametrize("changed", ["src/core/decision.c", "src/engines/native/rows_m4.S", "src/firmware/link.c", ""])
def test_a_board_with_stale_code_fails_the_handshake(tmp_path, monkeypatch, changed):
    bundle, generated = toy_bundle(tmp_path / "bundle"), {"native_model.c": "old"}
    old = sketch.with_code_in_hash(bundle.manifest, generated, None)
    root = shutil.copytree(sketch.firmware_root(), tmp_path / "arduino")
    monkeypatch.setattr(sketch, "firmware_root", lambda: root)
    assert sketch.with_code_in_hash(bundle.manifest, generated, None) == old
    if changed:
        (root / changed).write_text((root / changed).read_text() + "/* edited */")
    new = sketch.with_code_in_hash(bundle.manifest, generated if changed else {"native_model.c": "new"}, None)

    constants = bundle.sketch_path / "src/model/signal_constants.h"
    constants.write_text(constants.read_text().replace(bundle.manifest.model_hash, old.model_hash))
    connect(dataclasses.replace(bundle, manifest=old), "virtual").close()
    with pytest.raises(BoardError, match="smolk flash"):
        connect(dataclasses.replace(bundle, manifest=new), "virtual")


def test_an_export_s_hash_follows_the_firmware_s_constants(tmp_path):
    from torch import nn

    from exporters import export_model

    network, spec = nn.Sequential(nn.Flatten(), nn.Linear(100, 1)), values_from(("I",), 100)
    first, again, other = (
        export_model(network, tmp_path / "bundle", "float32", spec=spec, sensor_hz=rate).manifest
        for rate in (250, 250, 500)
    )
    assert first.checksums == other.checksums
    assert first.model_hash == again.model_hash != other.model_hash


def test_an_edit_in_the_tab_that_the_ide_shows_reaches_the_firmware(tmp_path):
    bundle = toy_bundle(tmp_path)
    build_firmware(bundle.sketch_path)
    options = bundle.sketch_path / "options.h"  # the IDE shows the files that are beside the .ino
    options.write_text(options.read_text().replace("SM_SENSOR_ANALOG 0", "SM_SENSOR_ANALOG 1"))
    with connect(bundle, "virtual") as board:
        assert board.identity.sensor == "analog"
    assert "#define" not in (bundle.sketch_path / "src/config.h").read_text()

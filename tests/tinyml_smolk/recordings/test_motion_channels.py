import numpy as np
import pytest

from tinyml_smolk.errors import InputError
from tinyml_smolk.hardware.sensors import motion_axis
from tinyml_smolk.recordings import read_recording

WORN = ("ppg", "ax", "ay", "az")
SAMPLES = np.random.default_rng(0).normal(size=(4, 50))


def read(tmp_path, header, samples=SAMPLES, channels=WORN, **options):
    np.savetxt(tmp_path / "in.csv", samples.T, delimiter=",", header=header, comments="")
    return read_recording(tmp_path / "in.csv", rate_hz=50, channels=channels, **options).samples


@pytest.mark.parametrize(
    ("axis", "names"),
    [
        ("ax", ["aX", "A_X", "accX", "acc_x", "AccelX", "x_accel", "Acceleration x (m/s^2)", "imu.ax", "total_acc_x"]),
        ("az", ["az_g", "ACC-Z [g]", "Z-axis acceleration", "wrist_low_noise_accelerometer_z"]),
        ("gy", ["gY", "gyr_y", "GyroY", "Gyroscope y (rad/s)", "gy_dps", "angular_velocity_y", "wrist_gyro_y"]),
        (None, ["x", "x_g", "max", "axis", "mag_x", "gravity_x", "body_acc_x", "Linear Acceleration x", "aVX", "acc"]),
    ],
)
def test_the_usual_spellings_of_an_axis(axis, names):
    assert {name: motion_axis(name) for name in names} == dict.fromkeys(names, axis)


@pytest.mark.parametrize("header", ["AZ,AY,AX,PPG", "acc_z,acc_y,acc_x,Pleth", "z,y,x,IR", "accZ,accY,accX,green"])
def test_columns_are_found_by_name_in_any_order(tmp_path, header):
    np.testing.assert_allclose(read(tmp_path, header), SAMPLES[::-1])


def test_inverting_the_pulse_leaves_the_motion_alone(tmp_path):
    np.testing.assert_allclose(read(tmp_path, "ppg,ax,ay,az", invert=True), SAMPLES * [[-1], [1], [1], [1]])


@pytest.mark.parametrize(
    ("header", "complaint"), [("ppg,gyro_x,ay,az", "lacks the channels ax"), ("ppg,ax,acc_x,az", "a channel twice")]
)
def test_a_missing_or_doubled_axis_is_refused(tmp_path, header, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, header)


def test_a_model_of_one_axis_is_not_given_another_signal(tmp_path):
    np.testing.assert_allclose(read(tmp_path, "ppg,acc_x,acc_y,acc_z", channels=("ay",)), SAMPLES[2:3])

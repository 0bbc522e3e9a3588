"""Which sensor a model is exported for, at what rate, and whether the sketch can sample it."""

import math
import warnings

from exporters.assumptions import Assumption, assume, stated
from exporters.backends.firmware.naming import library_name
from exporters.backends.firmware.pulse_constants import finds_beats
from exporters.bundle import Library, Manifest
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.hardware.sensors import (
    ANALOG,
    ANALOG_COLUMNS,
    MAX30102,
    MOTION_AXES,
    SENSORS,
    Sensor,
    fitting_sensor,
    names_pulse,
    names_voltage,
    sensor_named,
)
from tinyml_smolk.signal.conditioning import resampling_ratio
from tinyml_smolk.spec import SignalSpec

# Beyond this, the resampling filter's table would take a large share of the flash.
MAX_RESAMPLING_FACTOR = 500
_FAR_SLOWER = 2  # a sensor this many times slower than the model lacks over half of the band that the model sees


def choose_library(
    spec: SignalSpec,
    model_name: str,
    name: str | None = None,
    sensor: str | None = None,
    sensor_hz: float | None = None,
) -> Library:
    """Fills in what the user left open."""
    if sensor is not None and sensor not in SENSORS:
        raise InputError(f"There is no sensor {sensor!r}.", f"Use one of {', '.join(SENSORS)}.")
    if spec.tensor_shape and (sensor or sensor_hz is not None):
        raise InputError("The model has no rate, so it has no sensor.", "Give --rate, or leave the sensor out.")
    record = SENSORS[sensor] if sensor else fitting_sensor(spec)
    columns = _columns(spec, record, is_stated=sensor is not None)
    if sensor_hz is None:
        sensor_hz = record.fitting_rate(spec)
        # A program that feeds library/ several channels at the model's rate must keep working after a new export.
        may_resample = _is_one_signal(spec) or (columns and sensor) or spec.kind.tracks_rate
        if not may_resample or not _can_resample(sensor_hz, spec):
            sensor_hz = spec.rate_hz
    else:
        _require_usable_rate(sensor_hz, spec)
        if sensor and sensor_hz not in record.rates_hz:
            raise InputError(
                f"The sketch cannot sample the {record.title} at {sensor_hz:g} Hz.",
                f"Use one of {record.listed_rates}, or leave out --sensor for a sensor of your own.",
            )
        if not columns:
            record = next((other for other in (record, MAX30102, ANALOG) if sensor_hz in other.rates_hz), record)
    sensor_hz = int(sensor_hz) if sensor_hz % 1 == 0 else sensor_hz
    return Library(library_name(name, model_name), record.name, sensor_hz, columns=columns)


def _columns(spec: SignalSpec, sensor: Sensor, is_stated: bool) -> tuple[str, ...]:
    """Matches the channels to the sensor's columns. Empty for one signal from one sensor, and if they do not match."""
    if spec.tensor_shape or (len(spec.channels) == 1 and not sensor.has_imu):
        return ()
    columns = sensor.match(spec.channels)
    if sensor.has_imu and is_stated and not columns:
        offered = ["ppg" if column == "raw" else column for column in sensor.columns(len(spec.channels))]
        raise InputError(
            f"--sensor {sensor.name} gives {', '.join(offered)}, and the model takes {', '.join(spec.channels)}.",
            "Name the model's channels, in its order, with --channels.",
        )
    # Nothing in a name says that a channel is on an analog pin.
    return (columns or ()) if is_stated or sensor.has_imu else ()


def sensor_assumption(spec: SignalSpec, library: Library, is_stated: bool, channels: Assumption | None) -> Assumption:
    """Says why the sketch reads its sensor. A choice that follows from a guessed channel is itself a guess."""
    if is_stated:
        return stated("sensor", library.sensor)
    if not sketch_streams(spec, library):
        return assume("sensor", "none", "evidence", "the sketch has no sensor that gives this model's input")
    if library.columns:
        return assume("sensor", library.sensor, "evidence", f"the channels are {', '.join(spec.channels)}")
    channel = spec.channels[0]
    if channels and channels["basis"] != "default" and (names_pulse(channel) or names_voltage(channel)):
        return assume("sensor", library.sensor, "evidence", f"the channel is {channel}")
    return assume("sensor", library.sensor, "default", "nothing shows what kind of signal the model takes")


def warn_of_slow_sensor(spec: SignalSpec, library: Library) -> None:
    """Warns unless the model's filter, or a channel that is known to be a pulse, needs none of the missing band."""
    needed_hz = min(spec.rate_hz, 2 * spec.band_hz[1]) if spec.band_hz else spec.rate_hz
    is_far_slower = spec.rate_hz > _FAR_SLOWER * library.sensor_hz and needed_hz > library.sensor_hz
    if is_far_slower and not names_pulse(spec.channels[0]):
        title = sensor_named(library.sensor).title if sketch_streams(spec, library) else "sensor"
        warnings.warn(
            f"The model takes {spec.rate_hz:g} Hz, and the {title} is read at {library.sensor_hz:g} Hz, so all above "
            f"{library.sensor_hz / 2:g} Hz is missing. Name the signal, as in --channels ECG or --channels PPG, or "
            "give --sensor and --sensor-rate.",
            SmolkWarning,
            stacklevel=3,
        )


def library_of(manifest: Manifest) -> Library:
    """A bundle of version 1 has none, and its sketch reads a MAX30102 whatever the model is."""
    return manifest.library or choose_library(manifest.spec, manifest.name, sensor=MAX30102.name)


def sketch_streams(spec: SignalSpec, library: Library) -> bool:
    has_channels = bool(library.columns) or _is_one_signal(spec)
    return has_channels and library.sensor_hz in sensor_named(library.sensor).rates_hz


def sensor_suits(library: Library, sensor: Sensor) -> bool:
    """Returns whether a sketch can be switched to this sensor without being exported again."""
    has_columns = sensor.name == library.sensor if library.columns else not sensor.has_imu
    return has_columns and library.sensor_hz in sensor.rates_hz


def require_sensor_suits(manifest: Manifest, sensor: Sensor) -> None:
    library = library_of(manifest)
    if sketch_streams(manifest.spec, library) and not sensor_suits(library, sensor):
        source = f" from the {sensor_named(library.sensor).title}" if library.columns or sensor.has_imu else ""
        raise InputError(
            f"The bundle takes samples at {library.sensor_hz:g} Hz{source}, which the {sensor.title} cannot give.",
            f"Export it again with --sensor {sensor.name}.",
        )


def require_streaming(manifest: Manifest) -> None:
    spec, library = manifest.spec, library_of(manifest)
    if spec.tensor_shape:
        reason, cure = "it has no rate", "Export it with --rate."
    elif len(spec.channels) > 1 and not library.columns:
        reason = f"it takes {len(spec.channels)} channels, and its sketch has no sensor for them"
        cure = (
            "Export it with --sensor imu or max30102+imu and --channels such as ppg,ax,ay,az, or with --sensor analog "
            f"for up to {len(ANALOG_COLUMNS)} pins. For other sensors, put its library/ into firmware of your own."
        )
    elif manifest.library is None and not spec.kind.marks_artifacts:
        reason, cure = "its sketch is from a release in which only segmenters did", "Export it again."
    elif not sketch_streams(spec, library):
        reason = f"the sketch cannot sample a sensor at {library.sensor_hz:g} Hz"
        option = f"--sensor {library.sensor}" if library.columns else "a --sensor-rate such as 100, 250 or 500"
        cure = f"Use `smolk bench`, or export it with {option}."
    else:
        return
    raise InputError(f"{manifest.name} cannot stream: {reason}.", cure)


def sensor_macros(library: Library, channels: int) -> dict[str, int | str]:
    """Tells the firmware what a sample holds, and which of that the model reads."""
    sensor = sensor_named(library.sensor)
    counts = len(sensor.count_columns(channels)) if library.columns else 2
    places = [sensor.columns(channels).index(column) for column in library.columns] or [0]
    return {
        "WIDE_SAMPLES": int(bool(library.columns)),
        "COUNT_COLUMNS": counts,
        "IMU_COLUMNS": len(MOTION_AXES) if sensor.has_imu else 0,
        "CHANNEL_COLUMNS": "{" + ", ".join(map(str, places)) + "}",
        "SUITS_ANALOG": int(sensor_suits(library, ANALOG)),
        "SUITS_I2C": int(any(sensor_suits(library, other) for other in SENSORS.values() if other is not ANALOG)),
        "RATE_SUITS_ANALOG": int(library.sensor_hz in ANALOG.rates_hz),
        "RATE_SUITS_MAX30102": int(library.sensor_hz in MAX30102.rates_hz),
    }


def queued_bytes(library: Library) -> int:
    """Returns the size of one sample in the sketch's queue."""
    sensor = sensor_named(library.sensor)
    counts = max(2, len(sensor.count_columns(len(library.columns))))
    return 4 * counts + (2 * len(MOTION_AXES) if sensor.has_imu else 0)


def _is_one_signal(spec: SignalSpec) -> bool:
    return len(spec.channels) == 1 and not spec.tensor_shape


def _can_resample(sensor_hz: float, spec: SignalSpec) -> bool:
    return max(resampling_ratio(sensor_hz, spec.rate_hz)) <= MAX_RESAMPLING_FACTOR


def _require_usable_rate(sensor_hz: float, spec: SignalSpec) -> None:
    lowest = min(spec.rate_hz / 4, 2 * spec.band_hz[1] if spec.band_hz else math.inf)
    if not lowest <= sensor_hz <= 1e6:
        raise InputError(f"The sensor's rate is {sensor_hz:g} Hz.", f"Give one from {lowest:g} Hz to 1 MHz.")
    if not _can_resample(sensor_hz, spec):
        raise InputError(
            f"{sensor_hz:g} Hz is in no simple proportion to the model's {spec.rate_hz:g} Hz.",
            f"Give a --sensor-rate whose ratio to that is of whole numbers up to {MAX_RESAMPLING_FACTOR}.",
        )
    if sensor_hz % 1 and sensor_hz != spec.rate_hz and (finds_beats(spec) or spec.kind.tracks_rate):
        raise InputError(
            f"The heart rate needs whole seconds of samples, not {sensor_hz:g} Hz.", "Give a whole number."
        )

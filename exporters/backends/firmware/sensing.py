"""Which sensor a model is exported for, at what rate, and whether the sketch can sample it."""

import math
import warnings

from exporters.assumptions import Assumption, assume, stated
from exporters.backends.firmware.naming import library_name
from exporters.backends.firmware.pulse_constants import finds_beats
from exporters.bundle import Library, Manifest
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.hardware.sensors import (
    MAX30102,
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
    if sensor_hz is None:
        sensor_hz = record.fitting_rate(spec)
        if not _is_one_signal(spec) or not _can_resample(sensor_hz, spec):
            sensor_hz = spec.rate_hz
    else:
        _require_usable_rate(sensor_hz, spec)
        if sensor and sensor_hz not in record.rates_hz:
            raise InputError(
                f"The sketch cannot sample the {record.title} at {sensor_hz:g} Hz.",
                f"Use one of {', '.join(map(str, record.rates_hz))}, or leave out --sensor for a sensor of your own.",
            )
        record = next((other for other in (record, *SENSORS.values()) if sensor_hz in other.rates_hz), record)
    return Library(library_name(name, model_name), record.name, int(sensor_hz) if sensor_hz % 1 == 0 else sensor_hz)


def sensor_assumption(spec: SignalSpec, library: Library, is_stated: bool, channels: Assumption | None) -> Assumption:
    """Says why the sketch reads its sensor. A choice that follows from a guessed channel is itself a guess."""
    if is_stated:
        return stated("sensor", library.sensor)
    if not sketch_streams(spec, library):
        return assume("sensor", "none", "evidence", "the sketch has no sensor that gives this model's input")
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
    return _is_one_signal(spec) and library.sensor_hz in sensor_named(library.sensor).rates_hz


def require_sensor_suits(manifest: Manifest, sensor: Sensor) -> None:
    library = library_of(manifest)
    if sketch_streams(manifest.spec, library) and library.sensor_hz not in sensor.rates_hz:
        raise InputError(
            f"The bundle takes samples at {library.sensor_hz:g} Hz, which the {sensor.title} cannot give.",
            f"Export it again with --sensor {sensor.name}.",
        )


def require_streaming(manifest: Manifest) -> None:
    spec, library = manifest.spec, library_of(manifest)
    if spec.tensor_shape:
        reason, cure = "it has no rate", "Export it with --rate."
    elif len(spec.channels) > 1:
        reason = f"it takes {len(spec.channels)} channels, and the sketch reads one sensor"
        cure = "Use `smolk bench`, or put the bundle's library/ into firmware of your own."
    elif manifest.library is None and not spec.kind.marks_artifacts:
        reason, cure = "its sketch is from a release in which only segmenters did", "Export it again."
    elif not sketch_streams(spec, library):
        reason = f"the sketch cannot sample a sensor at {library.sensor_hz:g} Hz"
        cure = "Use `smolk bench`, or export it with a --sensor-rate such as 100, 250 or 500."
    else:
        return
    raise InputError(f"{manifest.name} cannot stream: {reason}.", cure)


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
    if sensor_hz % 1 and sensor_hz != spec.rate_hz and finds_beats(spec):
        raise InputError(
            f"The heart rate needs whole seconds of samples, not {sensor_hz:g} Hz.", "Give a whole number."
        )

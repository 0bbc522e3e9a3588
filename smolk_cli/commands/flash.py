from typing import Annotated, Literal

import typer

from smolk_cli.options import BundlePath, Json
from smolk_cli.output import show
from tinyml_smolk.hardware.sensors import FLASH_CHOICES

ArduinoCliPath = Annotated[
    str | None, typer.Option("--arduino-cli", metavar="FILE", help="The arduino-cli program, if it is not on PATH.")
]


def command(
    bundle: BundlePath,
    port: Annotated[str | None, typer.Option(help="The board's serial port. Default: the one attached Nano.")] = None,
    engine: Annotated[
        Literal["tflm", "native"], typer.Option(help="The TFLite Micro interpreter, or generated C with no library.")
    ] = "tflm",
    kernels: Annotated[
        Literal["tuned", "stock"], typer.Option(help="For tflm: our kernels, or the library's own, which are slower.")
    ] = "tuned",
    sensor: Annotated[
        str | None,
        typer.Option(help=f"One of {', '.join(FLASH_CHOICES)}; swapped is for clones. Default: the bundle's."),
    ] = None,
    arduino_cli: ArduinoCliPath = None,
    as_json: Json = False,
) -> None:
    """Build a bundle's sketch, upload it to a Nano 33 BLE, and check that the model runs."""
    from device_bench.flash import flash

    result = flash(bundle, port, engine=engine, kernels=kernels, sensor=sensor, arduino_cli=arduino_cli)
    rows = [
        ("port", result["port"]),
        ("model", f"{result['model']} ({result['model_hash']})"),
        ("engine", f"{result['engine']}, {result['kernels']} kernels"),
        ("sensor", f"{result['sensor']} ({result['sensor_state']})"),
        ("flash", f"{result['flash_bytes']:,} B, with the Arduino core"),
        ("static RAM", f"{result['static_ram_bytes']:,} B, with an arena of {result['arena_bytes']:,} B"),
        ("instruction cache", "on" if result["instruction_cache"] else "off"),
    ]
    show(result, as_json, f"The model runs on the {result['board']}", rows)

from typing import Annotated, Literal

import typer

from smolk_cli.options import BundlePath, Json
from smolk_cli.output import show
from tinyml_smolk.hardware.boards import NANO
from tinyml_smolk.hardware.sensors import FLASH_CHOICES

ArduinoCliPath = Annotated[
    str | None, typer.Option("--arduino-cli", metavar="FILE", help="The arduino-cli program, if it is not on PATH.")
]


def command(
    bundle: BundlePath,
    port: Annotated[str | None, typer.Option(help="The board's serial port. Default: the one attached Nano.")] = None,
    engine: Annotated[
        Literal["tflm", "native"] | None,
        typer.Option(help="The TFLite Micro interpreter (the Nano's default), or generated C with no library."),
    ] = None,
    kernels: Annotated[
        Literal["tuned", "stock"], typer.Option(help="For tflm: our kernels, or the library's own, which are slower.")
    ] = "tuned",
    sensor: Annotated[
        str | None,
        typer.Option(help=f"One of {', '.join(FLASH_CHOICES)}; swapped is for clones. Default: the bundle's."),
    ] = None,
    fqbn: Annotated[
        str | None, typer.Option(help="Another board or core, as arduino-cli names it. Its core must be installed.")
    ] = None,
    ble: Annotated[
        bool, typer.Option("--ble", help="Send the heart rate over Bluetooth. Anyone near can connect.")
    ] = False,
    arduino_cli: ArduinoCliPath = None,
    as_json: Json = False,
) -> None:
    """Build a bundle's sketch, upload it to a Nano 33 BLE or another board, and check that the model runs."""
    from device_bench.flash import flash

    result = flash(
        bundle, port, engine=engine, kernels=kernels, sensor=sensor, arduino_cli=arduino_cli, fqbn=fqbn, ble=ble
    )
    static_ram = f"{result['static_ram_bytes']:,} B" if result["static_ram_bytes"] else "not reported by the core"
    rows = [
        ("port", result["port"]),
        ("model", f"{result['model']} ({result['model_hash']})"),
        ("engine", f"{result['engine']}, {result['kernels']} kernels"),
        ("sensor", f"{result['sensor']} ({result['sensor_state']})"),
        ("flash", f"{result['flash_bytes']:,} B, with the Arduino core"),
        ("static RAM", f"{static_ram}, with an arena of {result['arena_bytes']:,} B"),
    ]
    if result["fqbn"] == NANO.fqbn:
        rows.append(("instruction cache", "on" if result["instruction_cache"] else "off"))
    if ble:
        rows.append(("Bluetooth", "the Heart Rate Service, to which anyone near can connect"))
    show(result, as_json, f"The model runs on the {result['board']}", rows)

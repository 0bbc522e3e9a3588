"""With the real tools. The first build downloads the Arduino core; `pytest --port PORT` overwrites that board."""

import pytest

from device_bench.boards.nano.arduino_cli import ArduinoCli, NotInstalledError
from device_bench.flash import flash, sketch_macros
from tinyml_smolk.errors import BoardError
from tinyml_smolk.hardware.boards import NANO

BUILDS = [("tflm", "int8"), ("tflm", "float16"), ("native", "int8"), ("native", "float16")]


@pytest.fixture(scope="module")
def tool():
    try:
        return ArduinoCli()
    except NotInstalledError:
        pytest.skip("arduino-cli is not installed")


@pytest.fixture(scope="module")
def board(request):
    """The port's name, kept up to date across uploads."""
    if not request.config.getoption("--port"):
        pytest.skip("no board was given with --port")
    return {"port": request.config.getoption("--port")}


@pytest.mark.parametrize(("engine", "precision"), BUILDS)
def test_the_sketch_builds_with_arduino_cli(tool, bundle_of, engine, precision):
    bundle = bundle_of("ppg-small", precision)
    try:
        build = tool.compile(bundle.sketch_path, engine, sketch_macros(engine, "max30102"))
    except BoardError as error:
        if "could not install" in error.cause:
            pytest.skip(error.cause)
        raise
    assert bundle.manifest.engines[engine].arena_bytes < build.static_ram_bytes <= NANO.static_ram_limit


@pytest.mark.parametrize(("engine", "precision"), BUILDS)
def test_a_real_board_gives_the_desktop_s_results(board, tool, bundle_of, engine, precision):
    from device_bench.bench import bench

    bundle = bundle_of("ppg-small", precision)
    flashed = flash(bundle, board["port"], engine=engine)
    board["port"] = flashed["port"]
    assert (flashed["board"], flashed["instruction_cache"]) == ("Nano 33 BLE", True)
    result = bench(bundle, "synthetic", port=board["port"], windows=3)
    assert (result["engine"], result["estimated"], result["failures"]) == (engine, False, [])
    assert result["bit_exact"] if precision == "int8" else result["agreement"] > 0.999

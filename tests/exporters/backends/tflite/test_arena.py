import itertools
import json

import pytest

from exporters.backends.tflite.arena import library_arena_bytes
from tests.arduino.resolver.cases import Builder


@pytest.mark.parametrize("name", ["kws.tflite", "person_detect.tflite", "ic_resnet.tflite"])
def test_the_arena_is_just_over_what_a_real_board_used(shared_data, name):
    folder = shared_data / "board_times"
    used = json.loads((folder / "nano33ble.json").read_text())[name]["arena_bytes"]
    assert used <= library_arena_bytes((folder / name).read_bytes()) <= used + 160


def test_a_small_model_gets_room_for_the_planner():
    # The shapes of MLPerf Tiny's autoencoder. The library keeps 2,596 B of its arena, but needs 2,976 B to start.
    widths, model = [640, *[128] * 4, 8, *[128] * 4, 640], Builder("int8", 0)
    x = model.input((1, widths[0]), (1.0, 0))
    for depth, units in itertools.pairwise(widths):
        inputs = [x, *model.weights_and_bias((units, depth), 0, 1.0, per_channel=False)]
        x = model.operator("FULLY_CONNECTED", inputs, model.activation((1, units), (1.0, 0)), "FullyConnectedOptions")
    assert 2_976 <= library_arena_bytes(model.content()) <= 5_120


def test_a_fully_connected_layer_with_four_axes_keeps_two_words_for_each_output():
    def arena(axes):
        model, ones = Builder("int8", 0), (1,) * (axes - 1)
        inputs = [model.input((*ones, 8192), (1.0, 0)), *model.weights_and_bias((64, 8192), 0, 1.0, per_channel=False)]
        model.operator("FULLY_CONNECTED", inputs, model.activation((*ones, 64), (1.0, 0)), "FullyConnectedOptions")
        return library_arena_bytes(model.content())

    assert arena(4) - arena(2) == 8 * 64

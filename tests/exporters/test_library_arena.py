import json

import pytest

from exporters.backends.tflite.arena import library_arena_bytes


@pytest.mark.parametrize("name", ["kws.tflite", "person_detect.tflite", "ic_resnet.tflite"])
def test_the_arena_is_just_over_what_a_real_board_used(shared_data, name):
    folder = shared_data / "board_times"
    used = json.loads((folder / "nano33ble.json").read_text())[name]["arena_bytes"]
    assert used <= library_arena_bytes((folder / name).read_bytes()) <= used + 160


def test_a_small_model_gets_room_for_the_planner(shared_data):
    # The library keeps 2,596 B of this one's arena, but does not start in under 2,976 B.
    assert 2_976 <= library_arena_bytes((shared_data / "board_times" / "ad.tflite").read_bytes()) <= 5_120

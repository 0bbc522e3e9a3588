"""A model file is known by its content, and one that cannot be read is named for what it is."""

import io
import pickle
import zipfile

import joblib
import numpy as np
import pytest
from onnx import helper

from tinyml_smolk.errors import InputError
from tinyml_smolk.models import formats
from tinyml_smolk.models.c_arrays import only_tflite_array
from tinyml_smolk.models.formats import model_format
from tinyml_smolk.models.predictors import load_predictor

MODEL = b"\x1c\0\0\0TFL3" + bytes(range(256)) + b"//*"


def listed(spell):
    return ", ".join(map(spell, MODEL))


SPELLINGS = {
    "xxd": f"unsigned char m[] = {{\n  {listed('0x{:02x}'.format)}\n}};\nunsigned int m_len = {len(MODEL)};",
    "bare": listed("0X{:X}".format),
    "decimal": f"const float mean[] = {{1.5, 2}};\nalignas(8) const uint8_t m[267] PROGMEM = {{{listed(str)},}};",
    "signed": f"const int8_t m[] {{{listed(lambda byte: str(byte - 256 * (byte > 127)))}}};",
    "comments": "/* it's {1, 2} */ char m[] = {" + "".join(f"(char){byte}u, // {byte}'s\r\n" for byte in MODEL) + "};",
    "macro": "#define M { \\\n" + "".join(f"{byte:#x}, \\\n" for byte in MODEL) + "}",
    "characters": "char m[] = {" + listed("'\\x{:x}'".format) + "};",
    "strings": '#include "m.h"\nchar m[] =\n' + "\n".join(f'"\\{byte:o}"' for byte in MODEL[:-3]) + '"//*";',
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_c_array_gives_its_bytes_in_any_usual_spelling(spelling, encoding, tmp_path):
    (path := tmp_path / "model.txt").write_bytes(SPELLINGS[spelling].encode(encoding))
    assert model_format(path) is formats.C_ARRAY
    assert only_tflite_array(path.read_bytes(), path) == MODEL


def test_c_source_must_hold_exactly_one_model(tmp_path):
    two = SPELLINGS["xxd"] + SPELLINGS["xxd"].replace("0xff", "0xfe")
    for source, words in (("extern const unsigned char m[];", "only declares"), (two, "holds 2 models")):
        with pytest.raises(InputError, match=words):
            only_tflite_array(source.encode(), tmp_path / "m.h")


def archive(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        for name in names:
            file.writestr(name, "")
    return content.getvalue()


def saved(save, **options):
    save(content := io.BytesIO(), **options)
    return content.getvalue()


def test_the_content_counts_for_more_than_the_ending(tmp_path):
    onnx = helper.make_model(helper.make_graph([], "g", [], [])).SerializeToString()
    contents = {MODEL: formats.TFLITE, onnx: formats.ONNX, archive("config.json"): formats.KERAS}
    for content, expected in contents.items():
        for name in ("m", "m.h5", "m.onnx", "m.h"):
            (tmp_path / name).write_bytes(content)
            assert model_format(tmp_path / name) is expected
    (tmp_path / "pulse.csv").write_text("time [s],ppg\n" + "0,512\n" * 100)
    assert model_format(tmp_path / "pulse.csv") is model_format(tmp_path) is None


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (pickle.dumps({}), "a Python pickle"),
        (saved(lambda file: joblib.dump([1], file, compress=3)), "a Python pickle"),
        (saved(np.savez, x=[1]), "NumPy data"),
        (b'{"format": "layers-model", "modelTopology": {"class_name": "Sequential"}}', "TensorFlow.js"),
        (b'{"class_name": "Sequential", "config": {}}', "without their weights"),
        (b"\x0a\x30\x0a\x01x\x12\x0bPlaceholder", "frozen TensorFlow graph"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"\n\n<!DOCTYPE html>", "web page"),
        (archive("library/src/model.h"), "Unpack it"),
        (MODEL, "a TFLite model. Run `smolk export`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_sound_file_is_named_and_not_called_damaged(content, words, tmp_path):
    (path := tmp_path / "model.bin").write_bytes(content)
    with pytest.raises(InputError, match=words):
        load_predictor(path)

"""A bundle's library/, as its users build and run it. The signals are synthetic."""

import collections
import io
import math
import re
import zipfile

import numpy as np
import pytest
import torch
from torch import nn

import smolk as api
from exporters.backends.firmware.library import write_library
from exporters.backends.firmware.naming import our_names, renamed
from exporters.backends.firmware.signal_constants import state_bytes
from exporters.backends.firmware.sketch import firmware_root
from exporters.results import export_summary
from tests.arduino.library.building import HERE, execute, objects, program, run
from tests.device_bench.toys import PPG, toy_bundle
from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg_record
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, add_artifacts, pulse_train
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.conditioning import condition, resample
from tinyml_smolk.spec import SignalSpec

ECG = np.concatenate([synthetic_ecg_record(rhythm, 22, 1)[0] for rhythm in ("normal", "AF")]).astype(np.float32)
_RANDOM = np.random.default_rng(0)
_PIECES = np.split(pulse_train(_RANDOM, round(44 * RATE_HZ), 72), [round(12 * RATE_HZ), round(26 * RATE_HZ)])
_PIECES[1] = add_artifacts(_RANDOM, _PIECES[1])[0]
PULSE = np.rint(300 * resample(np.concatenate(_PIECES), RATE_HZ, 100)).astype(np.float32)
MOTION = 3 + np.cumsum(_RANDOM.normal(0, 0.1, (3, 1130)), axis=1) % 2

SIXTY = tuple(f"x{n}" for n in range(60))  # the toy's outputs then reach into the second channel
BY_CHANNEL = {"normalisation": "fixed", "mean": (1, -2), "std": (2, 4)}
BY_POSITION = {"normalisation": "fixed", "mean": tuple(np.linspace(-2, 2, 80)), "std": (2, 4)}

TOYS = {
    "smoothed mask": (PPG, None),
    "slow mask of logits": (SignalSpec("segmentation", 50, 200, returns="logits", output_length=50, smoothing=5), None),
    "many labels": (SignalSpec("multilabel", 64, 128, ("a", "b"), (1, 9), classes=("x", "y", "z")), 360),
    "raw values": (SignalSpec("regression", 40, 90, ("a", "b", "c"), normalisation="none", classes=("x", "y")), 25),
    "min-max": (SignalSpec("regression", 50, 40, ("a", "b"), normalisation="minmax", classes=SIXTY), 50),
    "fixed scaling": (SignalSpec("regression", 50, 40, ("a", "b"), classes=SIXTY, **BY_CHANNEL), 50),
    "scaling by position": (SignalSpec("regression", 50, 40, ("a", "b"), classes=SIXTY, **BY_POSITION), 50),
    "signal": (SignalSpec("signal", 62.5, 250, ("EEG",), normalisation="running", classes=("clean",)), 62.5),
    "sample classes": (SignalSpec("delineation", 125, 500, ("II",), classes=("x", "y"), output_length=250), None),
}


def desktop_results(bundle, samples, folder):
    np.savetxt(folder / "in.csv", samples.T, "%.9g", ",", header=",".join(bundle.manifest.spec.channels), comments="")
    library = bundle.library_path
    done = execute(program(library / "examples/desktop/main.c", library), folder / "in.csv")
    rows = np.genfromtxt(io.StringIO(done.stdout), dtype=None, delimiter=",", names=True, encoding="utf-8", ndmin=1)
    return rows, np.stack([rows[name] for name in rows.dtype.names[3:]], 1), done.stderr


def size_of_state(bundle, folder):
    name = bundle.manifest.library.name
    source = f'#include <stdio.h>\n#include <{name}.h>\nint main(void) {{ printf("%zu", sizeof({name}_state)); }}'
    run("cc", f"-I{bundle.library_path}/src", "-xc", "-", "-o", folder / "size", input=source)
    return int(run(folder / "size").stdout)


def predicted(model, bundle, samples):
    manifest = bundle.manifest
    recording = Recording("test", samples.astype(float), manifest.library.sensor_hz, manifest.spec.channels)
    return api.predict(model, recording), recording


def assert_as_predicted(model, bundle, samples, folder, tolerance, agreement=1.0):
    rows, values, _ = desktop_results(bundle, samples, folder)
    expected, _ = predicted(model, bundle, samples)
    spec = bundle.manifest.spec
    if spec.kind.per_sample:  # a result for each sample, where predict has one for each position of the output
        assert len(rows) == math.ceil(samples.shape[1] * spec.rate_hz / bundle.manifest.library.sensor_hz)
        firsts = np.rint(expected.spans[:, 0] * spec.rate_hz).astype(int)
        rows, values = rows[firsts], values[firsts]
    np.testing.assert_allclose(rows["start_s"], expected.spans[:, 0], atol=0.021)
    values = values.clip(0, 1) if spec.kind.has_labels else values
    assert np.ptp(expected.values) > 10 * tolerance
    assert np.quantile(np.abs(values - expected.values), agreement) <= tolerance
    pairs = zip(rows["label"], expected.labels(), strict=True)
    same = [label in (labels or ["none"]) for label, labels in pairs if labels != ["no signal"]]
    assert np.mean(same) >= agreement


@pytest.mark.parametrize("case", TOYS)
def test_the_desktop_example_gives_what_predict_gives_for_each_task(tmp_path, case):
    spec, sensor_hz = TOYS[case]
    bundle = toy_bundle(tmp_path, spec, dtype="float32", sensor_hz=sensor_hz)
    write_library(bundle.path, bundle.manifest)
    length = round(21.7 * bundle.manifest.library.sensor_hz)
    samples = np.random.default_rng(1).normal(0.3, 1, (len(spec.channels), length)).astype(np.float32)
    samples[:, 101:104] = np.nan
    assert_as_predicted(bundle.onnx_path, bundle, samples, tmp_path, 1e-3)


@pytest.mark.parametrize(
    "scaling", [{}, {"normalisation": "minmax"}, {"normalisation": "fixed", "std": (4e4,)}], ids=str
)
def test_twelve_leads_fit_the_nano_in_a_narrow_window(tmp_path, scaling):
    names = tuple(f"x{n}" for n in range(200))
    bundle = toy_bundle(tmp_path, SignalSpec("regression", 500, 5000, names[:12], (1, 40), classes=names, **scaling))
    write_library(bundle.path, bundle.manifest)
    samples = np.random.default_rng(1).normal(4e6, 1e5, (12, 7000)).astype(np.float32)  # 24-bit counts
    assert_as_predicted(bundle.onnx_path, bundle, samples, tmp_path, 0.015)
    assert size_of_state(bundle, tmp_path) == pytest.approx(state_bytes(bundle.manifest), rel=0.01)
    assert state_bytes(bundle.manifest) < 125_000


@pytest.mark.parametrize("model", ["ppg-live", "af-smolk"])
def test_the_export_states_the_size_of_the_state(bundle_of, tmp_path, model):
    bundle = bundle_of(model)
    stated = export_summary(bundle)["library"]["state_bytes"]
    assert size_of_state(bundle, tmp_path) == pytest.approx(stated, rel=0.05)


def test_the_desktop_example_gives_ppg_live_s_predictions_and_heart_rate(bundle_of, tmp_path):
    bundle = bundle_of("ppg-live")
    assert_as_predicted(bundle.path, bundle, PULSE[None], tmp_path, 0.02, agreement=0.99)
    rates = np.array(re.findall(r"(\d+) s: (\S+) bpm", desktop_results(bundle, PULSE[None], tmp_path)[2]), float)
    expected = api.segment(bundle.path, predicted(bundle.path, bundle, PULSE[None])[1]).heart_rate
    assert len(rates) > 10
    np.testing.assert_allclose(rates, expected[: len(rates)], atol=0.05)


def test_the_desktop_example_gives_af_smolk_s_classes(bundle_of, tmp_path):
    bundle = bundle_of("af-smolk")
    assert_as_predicted(bundle.path, bundle, ECG[None], tmp_path, 0.02)


def test_the_desktop_example_refuses_clipped_hum_and_a_dropout_that_could_hide_a_beat(bundle_of, tmp_path):
    bundle = bundle_of("af-smolk")
    samples = synthetic_ecg_record("normal", 54, 1)[1]
    samples[2500:5000] = (3 * np.sin(2 * np.pi * 49.9 * np.arange(2500) / 250)).clip(-1, 1)
    samples[6000:6050] = samples[8500:8505] = samples[13_000:13_050] = np.nan
    expected = [True, False, False, True, True, False]
    assert predicted(bundle.path, bundle, samples[None])[0].readable == expected
    assert (desktop_results(bundle, samples[None], tmp_path)[0]["label"] != "unreadable").tolist() == expected


@pytest.mark.parametrize("precision", ["int8", "int16", "float16"])
def test_a_user_s_model_of_three_channels_takes_the_name_and_the_rate_that_it_is_given(tmp_path, precision):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv1d(3, 8, 9, 2), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(8, 2))
    spec = SignalSpec("regression", 50, 100, ("x", "y", "z"), normalisation="none", classes=("sm_push", "effort"))
    windows = np.stack([MOTION[:, start : start + 100] for start in range(0, 1000, 50)]).astype(np.float32)
    bundle = api.export(network, tmp_path / "b", precision, calibrate=windows, spec=spec, name="Gait", sensor_hz=104)
    assert (bundle.library_path / "src/Gait.h").is_file()
    assert_as_predicted(bundle.path, bundle, MOTION, tmp_path, 0.02 if precision == "int8" else 1e-4)
    assert desktop_results(bundle, MOTION, tmp_path)[0].dtype.names[3] == "sm_push"


def test_two_models_and_two_instances_run_in_one_program(bundle_of, tmp_path):
    pulse_model, ecg_model = bundle_of("ppg-live"), bundle_of("af-smolk")
    files = {"pulse": PULSE, "ecg": ECG, "window": condition(ECG[:2500], 250, ecg_model.manifest.spec)}
    for name, samples in files.items():
        samples.astype(np.float32).tofile(tmp_path / name)
    built = program(HERE / "two_models.cpp", pulse_model.library_path, ecg_model.library_path)
    lines = collections.defaultdict(list)
    for who, *numbers in map(str.split, execute(built, *files, cwd=tmp_path).stdout.splitlines()):
        lines[who].append(numbers)
    found = {who: np.array(rows, float) for who, rows in lines.items()}

    alone = desktop_results(pulse_model, PULSE[None], tmp_path)[1][: len(found["upright"]), 0]
    assert len(alone) > 40 * 32
    np.testing.assert_allclose(found["upright"][:, 1], alone, atol=1e-6)
    np.testing.assert_array_equal(found["inverted"], found["upright"])
    assert found["bpm"][0, 1] == pytest.approx(72, abs=5)
    rhythms = predicted(ecg_model.path, ecg_model, ECG[None])[0]
    np.testing.assert_array_equal(found["rhythm"][:, 0], rhythms.flags.argmax(1)[:4])
    np.testing.assert_allclose(found["rhythm"][:, 1], rhythms.values[:4, 1], atol=0.02)

    window = predicted(ecg_model.path, ecg_model, ECG[None, :2500])[0]
    for who in ("ecg_window", "prepared_window"):
        np.testing.assert_allclose(found[who][0], [window.flags.argmax(), window.values[0, 1]], atol=0.01)
    np.testing.assert_allclose(found["pulse_window"][:128], found["upright"][:128], atol=0.01)
    assert found["flat_window"].tolist() == [[-3, 0]]


def test_on_a_cortex_m4_it_is_tuned_and_has_only_its_own_symbols_and_no_variables(bundle_of, tmp_path):
    from elftools.elf.elffile import ELFFile

    from device_bench.boards.virtual.build import TARGET_FLAGS, ZIG

    sources = sorted(bundle_of("af-smolk").library_path.glob("src/**/*.[cS]"))
    run(*ZIG, *TARGET_FLAGS["clang"][:3], "-Os", "-mfloat-abi=softfp", "-r", *sources, "-o", tmp_path / "all.o")
    with (tmp_path / "all.o").open("rb") as file:
        elf = ELFFile(file)
        symbols = [s for s in elf.get_section_by_name(".symtab").iter_symbols() if s["st_info"]["bind"] != "STB_LOCAL"]
        writable = [section.name for section in elf.iter_sections() if section["sh_flags"] & 1 and section["sh_size"]]
    defined = {symbol.name for symbol in symbols if symbol["st_shndx"] != "SHN_UNDEF"}
    assert "af_smolk_sm_fir_row_s8_m4" in defined
    assert [name for name in defined if not name.startswith("af_smolk_")] == []
    needed = {symbol.name for symbol in symbols} - defined
    assert [name for name in needed if not re.match(r"__aeabi_|mem(cpy|move|set)$", name)] == []
    assert writable == []


def test_the_header_defines_no_macro_without_the_name(bundle_of):
    source = bundle_of("ppg-live").library_path / "src"
    standard = "".join(f"#include <{name}.h>\n" for name in ("stdbool", "stddef", "stdint"))
    before, after = (
        set(re.findall(r"#define (\w+)", run("cc", "-dM", "-E", f"-I{source}", "-", input=text).stdout))
        for text in (standard, "#include <ppg_live.h>\n")
    )
    assert "PPG_LIVE_SENSOR_HZ" in after
    assert [name for name in after - before if not name.lower().startswith("ppg_live_")] == []
    assert {path.name for path in source.iterdir()} == {"ppg_live", "ppg_live.h", "ppg_live_options.h"}


def test_every_gnu_builtin_has_a_standard_form_for_other_compilers():
    root = firmware_root() / "src"
    files = [*root.glob("core/*.[ch]"), *root.glob("engines/native/*.[ch]")]
    used = {name for path in files for name in re.findall(r"__(?:builtin|FLT|INT)\w+", path.read_text())}
    assert used <= set(re.findall(r"#define (__\w+)", (root / "core/portable.h").read_text()))


def test_no_assembly_reaches_a_desktop_compiler():
    sources = [path for path in (firmware_root() / "src/engines/native").glob("*.c") if path.stem != "native_engine"]
    assert "__asm__" not in run("cc", "-E", "-ffreestanding", *sources).stdout


def test_code_that_was_built_for_the_other_engine_does_not_link(bundle_of):
    library = bundle_of("af-smolk").library_path
    with pytest.raises(AssertionError, match="af_smolk_start_with_tflm"):
        program(library / "examples/desktop/main.c", library, flags=("-DAF_SMOLK_ENGINE_TFLM=1",))


def test_the_sketch_runs_the_library_s_own_sources(bundle_of):
    bundle = bundle_of("ppg-live")
    inside = bundle.library_path / "src/ppg_live"
    public = our_names((bundle.sketch_path / "src/library.h").read_text()) | {"SM_ENGINE_TFLM", "SM_TFLM_TUNED"}
    for path in ("core/signal_path.c", "model/native_model.c"):
        expected = renamed((bundle.sketch_path / "src" / path).read_text(), "ppg_live", public)
        assert (inside / path).read_text() == expected
    assert len(objects(bundle.library_path)) == len(list(inside.rglob("*.c")))


def test_the_zip_holds_the_library_in_one_folder_as_the_ide_wants(bundle_of):
    bundle = bundle_of("af-smolk")
    files = (path for path in bundle.library_path.rglob("*") if path.is_file())
    expected = {f"af_smolk/{path.relative_to(bundle.library_path).as_posix()}": path.read_bytes() for path in files}
    with zipfile.ZipFile(bundle.path / "library.zip") as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == expected
    assert b"name=af_smolk\n" in expected["af_smolk/library.properties"]
    assert not any("Max30102" in name for name in expected)  # that sensor has no 250 Hz


def test_the_desktop_example_refuses_cells_that_may_have_decimal_commas(bundle_of, tmp_path):
    library = bundle_of("af-smolk").library_path
    (tmp_path / "in.csv").write_text("0,004;1,25\n")
    with pytest.raises(AssertionError, match="commas between its cells"):
        execute(program(library / "examples/desktop/main.c", library), tmp_path / "in.csv")


def test_the_desktop_example_prints_no_name_as_a_formula(tmp_path):
    spec = SignalSpec("classification", 100, 200, classes=("=1+1", "a,@b", "-1"))
    bundle = toy_bundle(tmp_path, spec, dtype="float32")
    write_library(bundle.path, bundle.manifest)
    np.savetxt(tmp_path / "in.csv", np.random.default_rng(1).normal(size=1000))
    done = execute(program(bundle.library_path / "examples/desktop/main.c", bundle.library_path), tmp_path / "in.csv")
    head, first, *_ = done.stdout.splitlines()
    assert head == "start_s,end_s,label,'=1+1,a_@b,-1"
    assert first.split(",")[2] in head.split(",")[3:]


def test_cmake_builds_the_desktop_example(bundle_of, tmp_path):
    run("cmake", "-S", bundle_of("af-smolk").library_path, "-B", tmp_path)
    run("cmake", "--build", tmp_path)
    np.savetxt(tmp_path / "in.csv", np.c_[np.arange(3000), ECG[:3000]], delimiter=",", header="time,ECG", comments="")
    head, first = run(tmp_path / "af_smolk_csv", tmp_path / "in.csv", 2).stdout.splitlines()
    assert head == "start_s,end_s,label,normal,AF,other"
    assert first.startswith("0.0000,10.0000,normal,")

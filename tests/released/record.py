"""Makes a release's fixtures with that release's own code: `make release-fixtures COMMIT=<commit>`."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent


def record(commit):
    name = _git("rev-parse", "--short=7", commit).decode().strip()
    with tempfile.TemporaryDirectory() as scratch:
        code, stored = Path(scratch, "code"), Path(scratch, "stored")
        stored.mkdir()
        with tarfile.open(fileobj=io.BytesIO(_git("archive", commit))) as archive:
            archive.extractall(code, filter="data")
        environment = os.environ | {"PYTHONPATH": str(code)}
        subprocess.run([sys.executable, __file__, "--inside", code, name], cwd=stored, env=environment, check=True)


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=HERE.parents[1], capture_output=True, check=True).stdout


def _record_inside(code, name):
    """Runs in an empty folder, with the release first on the import path."""
    import c_surface
    import surface
    from tinyml_smolk.checkpoints import load_model, save_model

    import tinyml_smolk

    assert Path(tinyml_smolk.__file__).is_relative_to(code)
    _write_recordings()
    model = load_model("ppg-small")
    save_model(model, "checkpoint.safetensors")
    windows = np.random.default_rng(0).normal(size=(2, 1, model.spec.window)).astype(np.float32)
    np.savez("predictions.npz", windows=windows, probabilities=model.predict(windows))
    results = {"segment": surface.run(f"segment checkpoint.safetensors {surface.RECORDING}")}
    for precision in ("int8", "float16"):
        surface.run(f"export ppg-small --precision {precision} --out {precision}")
        np.save("windows.npy", windows)
        results[f"bench {precision}"] = surface.run(f"bench {precision} --data windows.npy --port virtual")
        surface.run(f"stream {precision} --replay {surface.RECORDING} --out stream-{precision}.csv")
        results[f"segment {precision}"] = surface.run(f"segment checkpoint.safetensors stream-{precision}.csv")
    Path("results.json").write_text(json.dumps(results))
    # With the release's own port, a sketch builds into the firmware that its users ran.
    shutil.copytree(code / "arduino" / "virtual", "virtual")
    with tarfile.open(HERE / f"{name}.tar.xz", "w:xz") as archive:
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=lambda entry: entry.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False))

    keys = {label: surface.key_paths(surface.run(line)) for label, line in surface.COMMAND_LINES.items()}
    assert [label for label, found in keys.items() if ".error" in found] == ["error"]
    api_page = next(code.glob("docs/**/api.md"))  # the first two releases have it in docs/ itself
    promised = {
        "names": {found: surface.describe_name(found) for found in surface.documented_names(api_page)},
        "commands": surface.describe_commands(),
        "keys": {label: sorted(found) for label, found in (keys | {"flash": surface.flash_keys()}).items()},
        "headers": c_surface.describe_headers(code),
    }
    sections = (
        f' "{title}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
        for title, rows in promised.items()
    )
    (HERE / f"{name}.json").write_text("{\n" + "\n },\n".join(sections) + "\n }\n}\n")


def _write_recordings():
    """Synthetic: a pulse with three seconds of motion, and a regular ECG."""
    time = np.arange(4400) / 100
    pulse = np.sin(2 * np.pi * 1.2 * time) + 0.4 * np.sin(2 * np.pi * 2.4 * time + 1)
    motion = np.convolve(np.random.default_rng(0).normal(size=len(time)), np.hanning(25), "same")
    _write_table("recording.csv", "ppg", time, pulse + np.where((time > 20) & (time < 23), motion, 0))
    time = np.arange(6000) / 250
    waves = [(0.1, 0.15, 0.025), (1.0, 0.3, 0.012), (-0.2, 0.33, 0.012), (0.25, 0.55, 0.05)]  # P, R, S and T
    beats = sum(height * np.exp(-(((time % 0.8 - at) / width) ** 2) / 2) for height, at, width in waves)
    _write_table("ecg.csv", "ECG", time, beats + np.random.default_rng(1).normal(0, 0.01, len(time)))


def _write_table(path, column, time, values):
    np.savetxt(path, np.stack([time, values], 1), "%.4f", ",", header=f"time_s,{column}", comments="")


if __name__ == "__main__":
    if sys.argv[1] == "--inside":
        _record_inside(Path(sys.argv[2]), sys.argv[3])
    else:
        record(sys.argv[1])

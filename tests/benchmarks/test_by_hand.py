import json
from types import SimpleNamespace

import pytest

from benchmarks import by_hand
from benchmarks.cases import Case


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Records kws from ELF files whose cycles are their length, and lists the files that were timed."""
    monkeypatch.setattr(by_hand, "RECORD", tmp_path / "record.json")
    by_hand.RECORD.write_text(json.dumps({"tflm": {}}))

    def run(model_hash="a", native_cycles=1000, **elfs):
        timed = []
        monkeypatch.setattr(
            by_hand, "time_one_window", lambda _, __, elf: timed.append(elf.stem) or {"cycles": elf.stat().st_size}
        )
        for old in tmp_path.glob("*.elf"):
            old.unlink()
        for build, content in elfs.items():
            (tmp_path / f"{build}.elf").write_bytes(content)
        bundle = SimpleNamespace(path=tmp_path, manifest=SimpleNamespace(model_hash=model_hash))
        by_hand.record_elfs(Case.named("kws", tmp_path), bundle, native_cycles)
        return timed

    return run


def test_a_record_holds_only_for_its_model_and_kernels(record):
    record(tuned=b"abc")
    assert by_hand.recorded("kws", "a", 1005)["tuned"]["cycles"] == 3
    assert by_hand.recorded("kws", "b", 1000) == by_hand.recorded("kws", "a", 900) == {}


def test_only_a_new_elf_is_timed(record):
    assert record(tuned=b"abc", stock=b"abcdef") == ["tuned", "stock"]
    assert record(tuned=b"ab", stock=b"abcdef") == ["tuned"]


def test_a_new_model_s_record_drops_the_old_one_s_other_builds(record):
    record(tuned=b"abc", stock=b"abcdef")
    record("b", tuned=b"ab")
    assert list(by_hand.recorded("kws", "b", 1000)) == ["tuned"]

import json
import os
import struct
from zlib import crc32

import numpy as np
import pytest
from toy_runs import no_room_beyond

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.method.runs.store import Run, RunStore


def result(i):
    return np.arange(6, dtype=np.float32).reshape(2, 3) + i


def save(store, *numbers):
    """Give the file's size after each save."""
    sizes = []
    for i in numbers:
        store.save("ab", np.array([i, 0.1]), Run(result(i), 1.5))
        sizes.append(store.path.stat().st_size)
    return sizes


def held(store):
    """Which runs the store gives back; any that it gives must be right."""
    runs = {i: store.load("ab", np.array([i, 0.1])) for i in range(4)}
    for i, run in runs.items():
        assert run is None or np.array_equal(run.result, result(i))
    return [i for i, run in runs.items() if run]


def test_reads_the_documented_layout(tmp_path):
    def sealed(data):
        return data + struct.pack("<I", crc32(data))

    label = {"kind": "result", "model": "ab", "point": [0.1], "seconds": 2.0, "shape": [2, 3]}
    text, data = json.dumps(label).encode(), struct.pack("<6f", 1, 2, 3, 4, 5, 6)
    record = sealed(b"\x89RUN" + struct.pack("<IQI", len(text), 24, crc32(data)) + text) + data
    header = sealed(b"cpcal run store\n" + struct.pack("<IQ", 1, 32 + len(record)))
    (tmp_path / "solves.bin").write_bytes(header + record)
    run = RunStore(tmp_path).load("ab", np.array([0.1]))
    assert (run.result.tolist(), run.seconds) == ([[1, 2, 3], [4, 5, 6]], 2.0)


def test_only_the_exact_model_and_point_match(tmp_path):
    point = np.array([1 / 3, 5e-324])
    RunStore(tmp_path).save("ab", point, Run(None, 0.5, "stalled"))
    store = RunStore(tmp_path)
    assert store.load("ab", point) == Run(None, 0.5, "stalled")
    assert store.load("cd", point) is None
    assert store.load("ab", np.nextafter(point, 1)) is None


@pytest.mark.parametrize("written", [1, 19, 40, -1])
def test_torn_last_record_is_dropped_and_said(written, tmp_path, caplog):
    store = RunStore(tmp_path)
    save(store, 0, 1)
    before = store.path.read_bytes()
    save(store, 2)
    store.path.write_bytes(before + store.path.read_bytes()[len(before) :][:written])
    save(RunStore(tmp_path), 3)
    assert held(RunStore(tmp_path)) == [0, 1, 3]
    assert len(caplog.messages) == 1 and "torn" in caplog.text


@pytest.mark.parametrize(("records", "beyond"), [(0, 0), (0, 10), (0, 40), (2, 0), (2, 30)])
def test_truncated_store_stops_one_run_and_serves_the_next(records, beyond, tmp_path):
    store = RunStore(tmp_path)
    os.truncate(store.path, [0, *save(store, 0, 1, 2)][records] + beyond)
    with pytest.raises(CpcalError, match=r"solves\.bin: the run store is truncated"):
        RunStore(tmp_path)
    save(RunStore(tmp_path), 3)
    assert held(RunStore(tmp_path)) == [*range(records), 3]


def test_any_damaged_byte_is_noticed_and_costs_at_most_its_record(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # Hundreds of repairs follow.
    store = RunStore(tmp_path)
    ends = [32, *save(store, 0, 1, 2)]
    sound = store.path.read_bytes()
    for offset in set(range(len(sound))) - set(range(16, 20)):  # All but the version
        damaged = bytearray(sound)
        damaged[offset] ^= 0x10
        store.path.write_bytes(damaged)
        caplog.clear()
        lost = [i for i in range(3) if ends[i] <= offset < ends[i + 1]]
        store = RunStore(tmp_path)
        assert held(store) == [i for i in range(3) if i not in lost]
        save(store, *lost)
        assert held(RunStore(tmp_path)) == [0, 1, 2]
        (message,) = caplog.messages
        assert str(store.path) in message and "damaged" in message


@pytest.mark.parametrize(
    ("contents", "message"),
    [(b"cpcal run store\n\x02" + bytes(99), "newer cpcal"), (b"my notes " * 9, "not a cpcal")],
)
def test_other_formats_are_refused_and_left_alone(contents, message, tmp_path):
    (tmp_path / "solves.bin").write_bytes(contents)
    with pytest.raises(InputError, match=message):
        RunStore(tmp_path)
    assert (tmp_path / "solves.bin").read_bytes() == contents


@pytest.mark.skipif(os.name != "posix", reason="uses a file size limit")
def test_full_disk_keeps_what_was_saved(tmp_path, caplog):
    store = RunStore(tmp_path)
    size = save(store, 0, 1)[-1]
    with pytest.raises(CpcalError, match=r"solves\.bin.*disk is full"), no_room_beyond(size + 50):
        save(store, 2)
    assert held(RunStore(tmp_path)) == [0, 1]
    assert not caplog.messages

import itertools
import os
from pathlib import Path

import pytest
import toy_runs as toy

from cpcal_helpers.common.errors import CpcalError, InputError
from cpcal_helpers.common.files import write_atomically
from cpcal_helpers.method.runs.folder import RunFolder

needs_posix = pytest.mark.skipif(os.name != "posix", reason="uses a file size limit")
FILES = ("run.json", "samples.csv", "figures/pairs.svg")


def publish(path, study_key, text):
    def write(draft):
        draft.write_text(text)

    def draw(draft):
        draft.mkdir()
        write(draft / "pairs.svg")

    with RunFolder(path) as folder:
        folder.publish(study_key, {"run.json": write, "samples.csv": write, "figures": draw})


def shown(path):
    return [(path / name).read_text() for name in FILES if (path / name).exists()]


def test_same_study_replaces_its_result_and_another_sets_it_aside(tmp_path, caplog):
    publish(tmp_path, "a", "first")
    publish(tmp_path, "a", "second")
    assert not (tmp_path / "earlier").exists() and not caplog.messages
    publish(tmp_path, "b", "third")
    publish(tmp_path, "a", "fourth")
    assert shown(tmp_path / "earlier/1") == ["second"] * 3
    assert shown(tmp_path / "earlier/2") == ["third"] * 3
    assert shown(tmp_path) == ["fourth"] * 3
    assert "another study" in caplog.text and str(tmp_path / "earlier/2") in caplog.text


def test_files_of_the_old_result_do_not_linger_beside_the_new(tmp_path):
    publish(tmp_path, "a", "old")
    with RunFolder(tmp_path) as folder:
        folder.publish("b", {"run.json": lambda draft: draft.write_text("new")})
    assert shown(tmp_path) == ["new"]
    assert shown(tmp_path / "earlier/1") == ["old"] * 3


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("name", ["samples.csv", "run.json", "figures/mine.png"])
def test_the_users_files_are_never_overwritten(name, published, tmp_path, caplog):
    if published:
        publish(tmp_path, "a", "old")
    for path in (tmp_path / name, tmp_path / "notes.txt"):
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    publish(tmp_path, "a", "new")
    assert (tmp_path / "earlier/1" / name).read_text() == "mine"
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert shown(tmp_path) == ["new"] * 3
    assert "did not write" in caplog.text


@pytest.mark.parametrize("study_key", ["a", "b"])
def test_stopping_at_any_move_never_shows_a_mix(study_key, tmp_path, monkeypatch):
    for allowed in itertools.count():
        path, moves = tmp_path / str(allowed), itertools.count()
        publish(path, "a", "old")

        def move(source, target, moves=moves, allowed=allowed):
            if next(moves) == allowed:
                raise KeyboardInterrupt
            os.replace(source, target)  # noqa: PTH105
            return target

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", move)
            patch.setattr(Path, "rename", move)
            try:
                publish(path, study_key, "new")
                break
            except KeyboardInterrupt:
                pass
        assert len(set(shown(path))) <= 1
        assert len(shown(path)) == 3 or not (path / "run.json").exists()
        publish(path, study_key, "new")
        assert shown(path) == ["new"] * 3
        earlier = [shown(folder) for folder in path.glob("earlier/*")]
        assert earlier == ([["old"] * 3] if study_key == "b" else [])
    assert allowed >= 6


@needs_posix
def test_full_disk_leaves_the_old_files(tmp_path):
    publish(tmp_path, "a", "old")
    before = sorted(tmp_path.rglob("*"))
    full = r"samples\.csv.*disk is full"
    with pytest.raises(CpcalError, match=full), toy.no_room_beyond(1000):
        publish(tmp_path, "b", "new" * 1000)
    with pytest.raises(CpcalError, match=full), toy.no_room_beyond(1000):
        write_atomically(tmp_path / "samples.csv", lambda draft: draft.write_text("new" * 1000))
    assert shown(tmp_path) == ["old"] * 3
    assert sorted(tmp_path.rglob("*")) == before


def test_second_writer_is_refused_until_the_first_dies(tmp_path):
    text = """
import pathlib, toy_runs
from cpcal_helpers.method.runs.folder import RunFolder
with RunFolder("out"):
    toy_runs.linger(pathlib.Path("diary"), None)
"""
    with toy.script(tmp_path, text):
        toy.wait_until((tmp_path / "diary").exists)
        with pytest.raises(InputError, match="another cpcal run"):
            publish(tmp_path / "out", "a", "refused")
    with RunFolder(tmp_path / "out"), pytest.raises(InputError, match="another cpcal run"):
        publish(tmp_path / "out", "a", "refused in the same process too")


@pytest.mark.parametrize("name", ["file", "file/out"])
def test_a_file_is_no_folder(name, tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="expected a"):
        publish(tmp_path / name, "a", "new")
    with pytest.raises(InputError, match="expected a"):
        write_atomically(tmp_path / name / "x.csv", Path.touch)
    assert (tmp_path / "file").read_text() == "mine"


def test_single_file_keeps_its_suffix_and_gets_its_folders(tmp_path):
    path = tmp_path / "new" / "curve.csv"
    write_atomically(path, lambda draft: draft.write_text(draft.suffix))
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == ".csv"

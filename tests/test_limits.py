import pytest

from cpcal_helpers.common import limits
from cpcal_helpers.common.errors import InputError


def test_memory():
    limits.require_memory(2**26, "a small grid")
    with pytest.raises(InputError, match=r"the grid needs about 1,048,576\.0 GiB .* is available"):
        limits.require_memory(2**50, "the grid")


def test_a_grid_within_the_limit_must_also_fit_in_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: limits.GIB)
    limits.require_grid((128, 128, 128), "a")
    with pytest.raises(InputError, match="a: a grid of 512×512×512 voxels needs about"):
        limits.require_grid((512, 512, 512), "a")


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "1000",
                "job/memory.current": "700",
                "job/memory.stat": "anon 500\ninactive_file 200\n",
            },
        ),
        (
            "4:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000",
                "memory/job/memory.usage_in_bytes": "700",
                "memory/job/memory.stat": "total_inactive_file 200\n",
            },
        ),
    ],
)
def test_a_batch_jobs_limit_is_found(line, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(limits._cgroup_headroom(tmp_path)) == [500]

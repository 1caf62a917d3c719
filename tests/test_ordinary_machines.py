"""Limits, consoles and file systems as users have them, each in a process of its own."""

import errno
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import nbformat
import numpy as np
import pytest
from scipy import stats

from cpcal_helpers import InputError, Observation, Problem, calibrate
from cpcal_helpers.common import limits
from cpcal_helpers.method.runs.folder import RunFolder
from cpcal_helpers.method.runs.mpi import MpiPool
from cpcal_helpers.reproduction.run import execute

FAULTS = Path(__file__).with_name("faults")
COMMAND = "import sys; from cpcal_helpers.cli import script; sys.exit(script())"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's limits")


def python(code, *arguments, **environment):
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={k: str(v) for k, v in (os.environ | environment).items() if v is not None},
        capture_output=True,
        text=True,
        errors="replace",
        timeout=200,
    )


def limited(name, soft, hard):
    return f"import resource; resource.setrlimit(resource.RLIMIT_{name}, ({soft}, {hard}))\n"


@on_linux
def test_the_limit_of_open_files_is_raised_or_named():
    code = "from cpcal_helpers.method.runs.mpi import MpiPool; MpiPool(644)\n"
    code += "print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])"
    assert python(limited("NOFILE", 1024, 4096) + code).stdout == "4096\n"
    assert "644 engines need 1352 open files" in python(limited("NOFILE", 1024, 1024) + code).stderr


@on_linux
def test_real_engines_start_under_a_limit_that_they_would_pass():
    code = "from cpcal_helpers.method.runs.mpi import MpiPool; pool = MpiPool(4)\n"
    code += "print(len(pool.available())); pool.close()"
    assert python(limited("NOFILE", 32, 1024) + code).stdout == "4\n"


def test_a_name_that_is_loopback_is_explained(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "2")
    monkeypatch.setenv("CPCAL_CLUSTER_IP", "localhost")
    with pytest.raises(InputError, match=r"'localhost' is 127\.0\.0\.1 here, a loopback"):
        MpiPool(2)


@on_linux
@pytest.mark.parametrize(("rows", "message"), [(2_600_000, "25,000,000 cells"), (2e6, "memory")])
def test_a_large_table_is_refused_under_a_cap(tmp_path, rows, message):
    (path := tmp_path / "large.csv").write_text("1.5,2,3,4,5,6,7,8,9,10\n" * int(rows))
    done = python(limited("AS", 2 * 10**9, 2 * 10**9) + COMMAND, "inspect", path)
    assert done.returncode == 2 and message in done.stderr


def test_a_schedulers_grant_of_memory_is_respected(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert limits.available_memory() < 300 * 2**20


KERNEL = """
from cpcal_helpers.compiled import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


@on_linux
def test_kernels_run_whatever_becomes_of_their_cache(tmp_path):
    (script := tmp_path / "script.py").write_text(KERNEL)
    run = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import {script.stem}"
    cache = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    assert python(limited("FSIZE", 0, 0) + run, **cache).stdout == "42 0\n"  # as a full disk
    assert python(run, **cache).stdout == "42 0\n"
    for ending in ("nbi", "nbc"):
        [file] = tmp_path.glob(f"cache/**/*.{ending}")
        file.write_bytes(b"")
        assert [python(run, **cache).stdout for _ in range(2)] == ["42 0\n", "42 1\n"]
    assert python(run + "; print(script.double(0.25))", **cache).stdout == "42 1\n0.5\n"
    of_int, of_float = sorted(tmp_path.glob("cache/**/*.nbc"))
    of_float.replace(of_int)  # as two processes may that save at once
    assert python(run, **cache).stdout == "42 0\n"
    done = python(run, HOME=script, XDG_CACHE_HOME=None, NUMBA_CACHE_DIR=None)
    assert done.stdout == "42 0\n" and "Set NUMBA_CACHE_DIR" in done.stderr


def test_greek_names_on_a_western_console(tmp_path):
    text = (FAULTS / "break_last_row.csv").read_text().replace("Strain", "ε").replace("Stress", "σ")
    (path := tmp_path / "greek.csv").write_text(text, encoding="utf-8")
    done = python(COMMAND, "inspect", path, PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and "353.8 MPa" in done.stdout


def test_braces_in_a_notebooks_folder(tmp_path):
    cells = [nbformat.v4.new_markdown_cell("# Title"), nbformat.v4.new_code_cell("print(6 * 7)")]
    metadata = {"kernelspec": {"name": "python3", "language": "python", "display_name": ""}}
    (folder := tmp_path / "run {a} {").mkdir()
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), folder / "in.ipynb")
    assert execute(folder / "in.ipynb", folder / "out.ipynb", {}) == "Title"
    assert nbformat.read(folder / "out.ipynb", 4).cells[-1].outputs[0].text == "42\n"


@on_linux
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_one_writer_goes_on_and_a_killed_one_is_forgotten(
    tmp_path, monkeypatch, code
):
    def refuse(*_):
        raise OSError(code, "no locks")

    other = f"import fcntl, os\ndef refuse(*_): raise OSError({code}, '')\nfcntl.flock = refuse\n"
    other += "from cpcal_helpers.method.runs.folder import RunFolder\n"
    other += f"with RunFolder({str(tmp_path)!r}): os._exit(7)"
    monkeypatch.setattr("fcntl.flock", refuse)
    assert python(other).returncode == 7
    with RunFolder(tmp_path):
        assert "another cpcal run" in python(other).stderr
    (mark := tmp_path / ".cpcal" / "writer@node7@1@0").touch()
    with pytest.raises(InputError, match=f"on node7.*delete .*{mark.name}"), RunFolder(tmp_path):
        pass


@pytest.mark.parametrize("command", ["check", "calibrate"])
@pytest.mark.parametrize("line", ["C44 = 126200", "sigma = 5"])
def test_a_missing_key_is_told_before_the_slow_imports(tmp_path, command, line):
    text = (FAULTS / "deform1.toml").read_text().replace(line, "")
    (path := tmp_path / "s.toml").write_text(text.replace('"def', f'"{FAULTS.as_posix()}/def'))
    code = "import sys; from cpcal_helpers.cli import main\n"
    code += "print(main(sys.argv[1:]), {'sklearn', 'smcpy', 'matplotlib'} & {*sys.modules})"
    done = python(code, command, path, "--out", tmp_path / "out")
    assert done.stdout == "2 set()\n" and line.split()[0] in done.stderr


def test_predictions_for_many_data_take_little_memory():
    x = np.linspace(0, 1, 30_000)
    measured = np.random.default_rng(0).normal(2 * x, 0.1)
    line = Problem(
        lambda v: {"y": v["a"] * x},
        [Observation("y", measured, sigma=0.1)],
        {"a": stats.norm(2, 1)},
    )
    tracemalloc.start()
    fit = calibrate(line, particles=1000, workers=1).fit
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * x.nbytes  # one array of draws by data
    assert fit["measured"].between(fit["low"], fit["high"]).mean() == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("model", ["emulated", "direct"])
@pytest.mark.parametrize("offset", [None, 0.3])
def test_arviz_cross_validates_as_the_closed_form_does(tmp_path, model, offset):
    import arviz

    x, groups, rng = np.linspace(0, 1, 30), np.arange(30) % 6, np.random.default_rng(0)
    covariance = 0.2**2 * np.eye(30) + (offset or 0) ** 2 * (groups == groups[:, None])
    measured = rng.multivariate_normal(2 * x, covariance)
    observation = Observation("y", measured, sigma=0.2, discrepancy=offset, groups=groups)
    problem = Problem(lambda v: {"y": v["a"] * x}, [observation], {"a": stats.norm(0, 3)})
    calibrate(problem, tmp_path, model=model, particles=400, workers=1)

    precision = np.linalg.inv(covariance + 9 * np.outer(x, x))
    exact = stats.norm(0, np.diag(precision) ** -0.5).logpdf(
        precision @ measured / np.diag(precision)
    )
    data = arviz.from_netcdf(tmp_path / "posterior.nc")
    np.testing.assert_allclose(arviz.loo(data, pointwise=True).loo_i, exact, atol=0.1)
    assert arviz.plot_ppc(data, num_pp_samples=5, backend="matplotlib").lines
    assert data.sample_stats["total_log_likelihood"].shape == data.posterior["a"].shape


@on_linux
def test_a_disk_that_fills_within_the_netcdf_file_gets_one_line(tmp_path):
    code = """
import sys, numpy as np
from scipy import stats
from cpcal_helpers import Observation, Problem, calibrate
seen = [Observation("y", np.ones(200), sigma=0.1)]
problem = Problem(lambda v: {"y": np.full(200, v["a"])}, seen, {"a": stats.norm()})
calibrate(problem, sys.argv[1], particles=2000, workers=1)
"""
    done = python(limited("FSIZE", 2 * 10**6, 2 * 10**6) + code, tmp_path)
    assert done.returncode == 1
    assert "posterior.nc: cannot write, the disk is full" in done.stderr.splitlines()[-1]

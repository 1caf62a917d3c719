"""The `cpcal` command. Each subcommand imports only what it needs."""

import argparse
import gc
import io
import json
import logging
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cpcal_helpers as cpcal
from cpcal_helpers.common import files
from cpcal_helpers.common.errors import CpcalError, InputError

if TYPE_CHECKING:
    from cpcal_helpers.study.study import Study

DONE = 0
FAILED = 1
BAD_INPUT = 2
NOT_TRUSTED = 3

# For each template of `init`, the names of its files, and their sources under data/.
_POWDER_FILES = ("study.toml", "tensile.csv", "axial.csv", "transverse.csv")
_GRAIN_FILES = ("study.toml", "tensile.csv", *(f"step_{n}/Grains.csv" for n in range(5)))
_TEMPLATES = {
    "example": {name: f"example/{name}" for name in ("study.toml", "data.csv")},
    "curve": {"study.toml": "example/curve.toml", "tensile.csv": "experiment/tensile.csv"},
    "grains": {name: f"experiment/{name}" for name in _GRAIN_FILES},
    "lattice-strains": {name: f"powder/{name}" for name in _POWDER_FILES},
}


def script() -> int:
    """`main` in a process of its own.

    Loading numba makes many long-lived objects. Scanning them for garbage, while they load and
    again at exit, would take a quarter of a small simulation's time.
    """
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console's code page lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = vars(_parser().parse_args(arguments))
    command = options.pop("command")
    log = logging.getLogger("cpcal")
    handler = logging.StreamHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        if "study" in options:
            options["study"] = cpcal.Study.load(options["study"])
        return command(**options) or DONE
    except CpcalError as error:
        print(f"cpcal: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        print("cpcal: out of memory; try fewer workers, or a smaller cell.", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        print("\ncpcal: interrupted. A calibration resumes if you run it again.", file=sys.stderr)
        return FAILED
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _simulate(study: "Study", threads: int, **options: Any) -> None:
    from cpcal_helpers.study.figures.vti import write_vti

    outputs = (options[name] for name in ("out", "fields", "poles", "lattice_strains"))
    paths = [path for path in outputs if path]
    fields = options["fields"]
    poles = options["poles"]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"{paths[-1]}: two options name the same file; expected one for each")
    if poles and (not study.is_finite or poles.suffix.lower() != ".png"):
        raise InputError('--poles: expected a .png file, and kinematics = "finite" under [solver]')
    if options["lattice_strains"] and not study.families:
        raise InputError("--lattice-strains: expected [lattice_strains] in the study")
    for path in paths:
        if study.reads(path):
            raise InputError(f"{path}: the study reads this file; expected another name")
        files.require_writable(path)
    values = _assignments(options["set"])
    result = cpcal.simulate(study, values, threads=threads, fields=bool(fields), progress=True)
    result.to_csv(options["out"])
    if fields:
        grain_map = study.cell.microstructure
        last = {name: field[-1] for name, field in result.fields.items()}
        write_vti(fields, {"grain": grain_map.grain, **last}, grain_map.spacing)
    if options["lattice_strains"] and result.lattice_strains is not None:
        write = partial(result.lattice_strains.to_csv, index=False, float_format="%.8g")
        files.write_atomically(options["lattice_strains"], write)
    if poles:
        from cpcal_helpers.study.figures.texture import texture_change

        files.write_atomically(poles, texture_change(study, result).savefig)


def _assignments(texts: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if name in values:
            raise InputError(f"--set {text}: {name} is set twice; expected it once")
        try:
            values[name] = float(value)
        except ValueError:
            raise InputError(f"--set {text}: expected NAME=NUMBER, such as m=12.5") from None
    return values


def _require_noise(study: "Study") -> None:
    """Report a missing key of [noise] before the slow imports."""
    from cpcal_helpers.study.observations.data_table import require_noise

    with study.named_in_errors():
        require_noise(study)


def _check(study: "Study", out: Path | None) -> None:
    _require_noise(study)
    print(cpcal.check(study, out))


def _calibrate(study: "Study", out: Path, **options: Any) -> int:
    _require_noise(study)
    posterior = cpcal.calibrate(study, out=out, **options)
    print(posterior.summary.to_string(float_format="{:.5g}".format))
    for name, (median, low, high) in posterior.run["errors"].items():
        print(f"The {name}: {median:.2g} ({low:.2g} to {high:.2g})")
    print(f"\nResults are in {out}: open {out / 'report.html'}, or see figures/.")
    return NOT_TRUSTED if posterior.trusted is False else DONE


def _design(out: Path, paths: list[Path], **options: Any) -> None:
    result = cpcal.design(out=out, paths={str(path): path for path in paths}, **options)
    print(result.forecast.to_string(index=False, float_format="{:.3g}".format))
    _point_to(out)


def _compare(results: list[str], out: Path) -> None:
    print(cpcal.compare(results, out).to_string(index=False, float_format="{:.3f}".format))
    _point_to(out)


def _predict(out: Path, **options: Any) -> None:
    cpcal.predict(out=out, **options)
    _point_to(out)


def _point_to(out: Path) -> None:
    print(f"\nResults are in {out}: open {out / 'report.html'}.")


def _export(**options: Any) -> None:
    cpcal.export(**options)


def _init(folder: Path, template: str) -> None:
    contents = {
        folder / name: (files.bundled("data") / source).read_bytes()
        for name, source in _TEMPLATES[template].items()
    }
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists already; expected a folder without it")
    for path, content in contents.items():
        files.write_atomically(path, partial(Path.write_bytes, data=content))
    study = folder / "study.toml"
    print(f"Wrote {study} and its data. Next:")
    print(f"  cpcal check {study}")
    print(f"  cpcal calibrate {study} --out {folder / 'results'}")


def _inspect(paths: list[Path], as_json: bool) -> int:
    from cpcal_helpers.laboratory.readers.inspection import describe, inspect_file

    if len(paths) == 1:
        facts = inspect_file(paths[0])
        print(json.dumps(facts, indent=2) if as_json else describe(facts))
        return DONE
    described = []
    for path in paths:
        try:
            described.append({"file": str(path), **inspect_file(path)})
        except InputError as error:
            print(f"cpcal: {error}", file=sys.stderr)
    texts = (f"{facts['file']}\n{describe(facts)}" for facts in described)
    print(json.dumps(described, indent=2) if as_json else "\n\n".join(texts))
    return DONE if len(described) == len(paths) else BAD_INPUT


def _reproduce(**options: Any) -> None:
    from cpcal_helpers.reproduction.run import reproduce

    print(f"Open {reproduce(**options)}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpcal",
        description="Bayesian calibration of crystal plasticity models.",
        epilog="Exit status: 0 done, 2 bad input, 3 done but not to be trusted, 1 anything else.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[..., object], purpose: str) -> Callable[..., object]:
        """The command is named after the function, which gets its options as keywords."""
        name = function.__name__.lstrip("_")
        subparser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        subparser.set_defaults(command=function)
        if name not in ("init", "inspect", "compare", "reproduce"):
            subparser.add_argument("study", type=Path, metavar="STUDY")
        return subparser.add_argument

    add = command(_init, "write a commented study that runs as it is")
    add("folder", type=Path, metavar="DIR")
    add("--template", choices=_TEMPLATES, default="example", help="the kind of data")

    add = command(_inspect, "say what a microstructure, curve or diffraction table holds")
    add("paths", type=Path, nargs="+", metavar="FILE")
    add("--json", dest="as_json", action="store_true")

    add = command(_check, "validate a study, plot its inputs, estimate time and memory")
    add("--out", type=Path, metavar="DIR", help="the folder for the plots and the data to fit")

    add = command(_simulate, "solve a study once, for its stresses")
    add("--out", type=Path, required=True, metavar="FILE.csv")
    add("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="parameters")
    add("--threads", type=int, default=1, metavar="N")
    add("--fields", type=Path, metavar="FILE.vti", help="write the last voxel fields, for ParaView")
    add("--poles", type=Path, metavar="FILE.png", help="draw pole figures before and after")
    add("--lattice-strains", type=Path, metavar="FILE.csv", help="write those of the reflections")

    add = command(_calibrate, "find the posterior of a study's parameters")
    models = ["emulated", "direct", "surrogate"]
    add("--model", choices=models, default="emulated", help="what evaluates the likelihood")
    add("--two-stage", action="store_true", help="take the prior from a fit to the mean stress")
    add("--particles", type=int, metavar="N")
    add("--max-runs", type=int, metavar="N", help="the emulator's budget of full-resolution runs")
    add("--training-runs", type=int, metavar="N", help="the size of the surrogate's design")
    _add_job_options(add)

    add = command(_design, "choose the most informative grains, load steps and load path")
    add("--posterior", type=Path, metavar="DIR", help="start from this result, not the priors")
    add("--grains", type=int, metavar="N", help="default: 8")
    add("--steps", type=int, metavar="K", help="default: 4")
    add("--quantities", nargs="+", metavar="s11", help="default: a grain's stress along the load")
    add("--paths", type=Path, nargs="+", default=[], metavar="FILE", help="loadings to rank too")
    _add_job_options(add)

    add = command(_compare, "compare calibrated models by their Bayes factors")
    add("results", nargs="+", metavar="DIR")
    add("--out", type=Path, required=True, metavar="DIR")

    add = command(_predict, "propagate a posterior to another load path or cell")
    add("--posterior", type=Path, required=True, metavar="DIR")
    add("--draws", type=int, metavar="N", help="how many to solve at full resolution")
    add("--quantities", nargs="+", metavar="s11", help="default: a grain's stress along the load")
    _add_job_options(add)

    add = command(_export, "write a study and its parameters as another solver's input")
    add("--posterior", type=Path, metavar="DIR", help="default: the parameters as stated")
    add("--to", choices=["damask", "evpfft"], required=True)
    add("--draws", type=int, default=0, metavar="N", help="also write so many draws' materials")
    add("--out", type=Path, required=True, metavar="DIR")

    add = command(_reproduce, "run the notebooks of the published study")
    add("--preset", choices=["smoke", "laptop", "paper"], default="laptop")
    _add_job_options(add)
    return parser


def _add_job_options(add: Callable[..., object]) -> None:
    add("--out", type=Path, required=True, metavar="DIR", help="running again resumes from here")
    add("--seed", type=int, default=0, metavar="N")
    add("--workers", type=int, metavar="N", help="default: one per core")
    add("--cluster", metavar="mpi|PROFILE", help="start MPI engines, or attach to a cluster")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"cpcal {version('cpcal')}")
        parser.exit()

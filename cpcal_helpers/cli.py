"""The `cpcal` command. Each subcommand imports only what it needs."""

import argparse
import json
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from cpcal_helpers.errors import CpcalError, InputError

DONE, FAILED, BAD_INPUT, NOT_TRUSTED = 0, 1, 2, 3


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    log, handler = logging.getLogger("cpcal"), logging.StreamHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return int(options.command(options))
    except CpcalError as error:
        print(f"cpcal: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        print("\ncpcal: interrupted. A calibration resumes if you run it again.", file=sys.stderr)
        return FAILED
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _simulate(options: argparse.Namespace) -> int:
    from cpcal_helpers import Study, simulate
    from cpcal_helpers.plots.vti import write_vti
    from cpcal_helpers.runs.atomic import require_writable

    study = Study.load(options.study)
    for path in filter(None, [options.out, options.fields]):
        if path.exists() and any(own.exists() and own.samefile(path) for own in study.files):
            raise InputError(
                f"{path}: the study reads this file; expected another name to write to"
            )
        require_writable(path)
    values = _assignments(options.set)
    result = simulate(
        study, values, threads=options.threads, fields=bool(options.fields), progress=True
    )
    result.to_csv(options.out)
    if options.fields:
        grain_map = study.cell.microstructure
        last = {name: field[-1] for name, field in result.fields.items()}
        write_vti(options.fields, {"grain": grain_map.grain, **last}, grain_map.spacing)
    return DONE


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


def _calibrate(options: argparse.Namespace) -> int:
    from cpcal_helpers import Study, calibrate

    settings = {k: v for k, v in vars(options).items() if k not in ("command", "study")}
    posterior = calibrate(Study.load(options.study), **settings)
    print(posterior.summary.to_string(float_format="{:.5g}".format))
    print(f"\nResults are in {options.out}: open {options.out / 'report.html'}, or see figures/.")
    return NOT_TRUSTED if posterior.trusted is False else DONE


def _init(options: argparse.Namespace) -> int:
    from cpcal_helpers.example import write_example

    study = write_example(options.folder)
    print(
        f"Wrote {study} and its data. Next:\n  cpcal calibrate {study} --out {options.folder / 'results'}"
    )
    return DONE


def _inspect(options: argparse.Namespace) -> int:
    from cpcal_helpers.readers.inspection import describe, inspect_file

    facts = inspect_file(options.file)
    print(json.dumps(facts, indent=2) if options.json else describe(facts))
    return DONE


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpcal",
        description="Bayesian calibration of crystal plasticity models.",
        epilog="Exit status: 0 done, 2 bad input, 3 finished but not to be trusted, 1 anything else.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: object, name: str, purpose: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.set_defaults(command=function)
        return own

    add = command(_init, "init", "write a commented study that runs as it is").add_argument
    add("folder", type=Path, metavar="DIR")

    add = command(_simulate, "simulate", "solve a study once, for its stresses").add_argument
    add("study", type=Path, metavar="STUDY")
    add("--out", type=Path, required=True, metavar="FILE.csv")
    add("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="parameters")
    add("--threads", type=int, default=1, metavar="N")
    add("--fields", type=Path, metavar="FILE.vti", help="write the last voxel fields, for ParaView")

    add = command(
        _calibrate, "calibrate", "find the posterior of a study's parameters"
    ).add_argument
    add("study", type=Path, metavar="STUDY")
    add("--out", type=Path, required=True, metavar="DIR", help="running again resumes from here")
    add("--model", choices=["emulated", "direct", "surrogate"], default="emulated",
        help="what evaluates the likelihood (default: emulated)")  # fmt: skip
    add("--two-stage", action="store_true", help="take the prior from a fit to the mean stress")
    add("--particles", type=int, metavar="N")
    add("--max-runs", type=int, metavar="N", help="the emulator's budget of full-resolution runs")
    add("--training-runs", type=int, metavar="N", help="the size of the surrogate's design")
    add("--seed", type=int, default=0, metavar="N")
    add("--workers", type=int, metavar="N", help="default: one per core")
    add(
        "--cluster", metavar="mpi|PROFILE", help="start MPI engines, or attach to a running cluster"
    )

    add = command(
        _inspect, "inspect", "say what a microstructure, curve or grain table holds"
    ).add_argument
    add("file", type=Path, metavar="FILE")
    add("--json", action="store_true")
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"cpcal {version('cpcal')}")
        parser.exit()

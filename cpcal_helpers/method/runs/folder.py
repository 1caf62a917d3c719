"""The output folder: one writer at a time, and never a mix of two results."""

import hashlib
import json
import logging
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from cpcal_helpers.common.errors import InputError
from cpcal_helpers.common.files import Writer, digest_of, explaining_write_errors, flush_to_disk
from cpcal_helpers.method.runs.lock import locked
from cpcal_helpers.method.runs.store import RunStore

_SEAL = "run.json"  # First to go and last to come: a result is complete exactly when it is there.

log = logging.getLogger("cpcal")


class RunFolder:
    """A context manager that creates and locks `path`, and opens its `store`."""

    store: RunStore

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self._private = self.path / ".cpcal"
        self._manifest = self._private / "published.json"
        self._drafts = self._private / "drafts"
        self._moving = self.path / "earlier" / "incomplete"

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            with explaining_write_errors(self.path):
                if self.path.exists() and not self.path.is_dir():
                    raise InputError(f"{self.path}: this is a file; expected a folder for results")
                self._private.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self._private))
            self.store = RunStore(self.path / "runs", self._private / "notes")
            self._unlock = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._unlock.close()

    def publish(self, study_key: str, writers: Mapping[str, Writer]) -> None:
        """Write the final files, of which run.json must be one.

        Each writer gets a path that does not exist yet and makes a file or a folder there.
        They are called in order, run.json last, and all their paths are in one folder.
        Nothing of an earlier result is touched until all have succeeded.
        """
        if _SEAL not in writers:
            raise ValueError(f"expected a writer for {_SEAL}, got {list(writers)}")
        names = sorted(writers, key=lambda name: name == _SEAL)
        try:
            with explaining_write_errors(self.path):
                shutil.rmtree(self._drafts, ignore_errors=True)
                self._drafts.mkdir()
                digests = {name: self._draft(name, writers[name]) for name in names}
                manifest = json.dumps({"study_key": study_key, "sha256": digests}, indent=1)
                self._draft(self._manifest.name, lambda path: path.write_text(manifest))
                self._make_room(study_key, names)
                (self._drafts / self._manifest.name).replace(self._manifest)
                for name in names:
                    (self._drafts / name).replace(self.path / name)
                    flush_to_disk(self.path)
        finally:
            shutil.rmtree(self._drafts, ignore_errors=True)

    def _draft(self, name: str, writer: Writer) -> str:
        """Write one file or folder among the drafts, and give its digest."""
        draft = self._drafts / name
        with explaining_write_errors(self.path / name):
            writer(draft)
            for path in [draft, *draft.rglob("*")]:
                flush_to_disk(path)
        return digest_of_tree(draft)

    def _make_room(self, study_key: str, names: list[str]) -> None:
        """Delete this study's own untouched files; set anything else aside, whole."""
        published_key, digests = self._published()
        paths = [self.path / name for name in dict.fromkeys([_SEAL, *names, *digests])]
        present = [path for path in paths if path.exists() or path.is_symlink()]
        if any(
            path.is_symlink() or digest_of_tree(path) != digests.get(path.name) for path in present
        ):
            self._set_aside(present, "files that cpcal did not write or that were changed since")
        elif present and published_key != study_key:
            self._set_aside(present, "the result of another study")
        elif self._moving.exists():
            self._set_aside(present, "an earlier result")
        else:
            for path in present:
                path.replace(self._drafts / f"replaced-{path.name}")

    def _published(self) -> tuple[str | None, dict[str, str]]:
        """The study last published here and its files' digests. In doubt, no file is ours."""
        try:
            manifest = json.loads(self._manifest.read_text())
            digests = manifest["sha256"]
            listed = {path.name for path in self.path.iterdir()}
            return manifest["study_key"], {
                name: digests[name] for name in digests if name in listed
            }
        except (OSError, ValueError, KeyError, TypeError):
            return None, {}

    def _set_aside(self, paths: list[Path], what: str) -> None:
        """Move `paths` to earlier/<n>/. A move that a kill cut short is carried on."""
        if any((self._moving / path.name).exists() for path in paths):
            self._number_moved_files("an earlier result")
        self._moving.mkdir(parents=True, exist_ok=True)
        for path in paths:
            path.replace(self._moving / path.name)
        self._number_moved_files(what)

    def _number_moved_files(self, what: str) -> None:
        earlier = self._moving.parent
        taken = [int(path.name) for path in earlier.iterdir() if path.name.isdecimal()]
        target = self._moving.rename(earlier / str(max(taken, default=0) + 1))
        flush_to_disk(earlier)
        names = ", ".join(sorted(path.name for path in target.iterdir()))
        log.warning(f"{self.path} held {what}. Moved to {target}: {names}")


def digest_of_tree(path: Path) -> str:
    """The SHA-256 of a file, or of a folder's names and contents."""
    if path.is_dir():
        listing = [(child.name, digest_of_tree(child)) for child in sorted(path.iterdir())]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    return digest_of(path) or "not a file"

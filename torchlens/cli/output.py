"""Writing a command's files: together or not at all, and never in place of a file that the command did not write."""

import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath

from torchlens import limits
from torchlens.errors import CalibrationError, listed
from torchlens.files import PathLike, WriteError, digest, make_folder, read_bytes, write_whole
from torchlens.staging import Staging

# For each command, the SHA-256 of every file that it wrote into a folder. A file that has changed since is the user's.
MANIFEST = ".torchlens.json"
# Each run's logs have a numbered folder of their own, so they replace nothing and are never removed.
LOGS = "logs"
# Each result, and the files that are made from it.
RESULTS = {
    "calibration.json": ("report.html", "camera_upright.json"),
    "rig.json": ("report.html", "rig_upright.json"),
}


class Output(Staging):
    """The files of one run of a command. Write them into ``staged``, and then call ``commit``.

    Args:
        folder: Where they go.
        command: The name under which the manifest lists them. With None there is no manifest.
        overwrite: Also replace files that this command did not write.
        inputs: Files that are never replaced or removed.
    """

    def __init__(self, folder: PathLike, command: str | None, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
        super().__init__(folder)
        self.command = command
        self.overwrite = overwrite
        self._input_files = set(map(_identity, inputs)) - {None}

    def _manifest(self) -> dict[str, dict[str, str]]:
        if self.command is None or not os.path.lexists(path := self.folder / MANIFEST):
            return {}
        try:
            document = json.loads(read_bytes(path, limits.CAMERA_FILE_BYTES))
            return {command: {n: d for n, d in own.items() if _is_inside(n)} for command, own in document.items()}
        except (ValueError, AttributeError, RecursionError) as error:
            if self.overwrite:
                return {}
            raise CalibrationError(
                f"{path} is not a list of the files that torchlens wrote. Add overwrite=true to replace it."
            ) from error

    def earlier(self) -> dict[str, str]:
        """Return the digests of the files that this command wrote here before, and that still exist."""
        own = self._manifest().get(self.command or "", {})
        return {name: each for name, each in own.items() if (self.folder / name).is_file()}

    def is_unchanged(self, name: str) -> bool:
        """Return whether a staged file equals the one that is in its place."""
        return (self.folder / name).is_file() and digest(self.folder / name) == digest(self.staged / name)

    def _is_input(self, name: str) -> bool:
        return _identity(self.folder / name) in self._input_files

    def claim(self, names: Iterable[str]) -> None:
        """Raise an error unless these files may be written. ``commit`` does so too, but only after all the work."""
        existing = next(each for each in (self.folder, *self.folder.parents) if os.path.lexists(each))
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise WriteError(f"Cannot write into {self.folder}: {existing} is not a folder that can be written to.")
        earlier = self.earlier()
        taken = [name for name in names if os.path.lexists(self.folder / name)]
        for name in filter(self._is_input, taken):
            raise CalibrationError(f"{self.folder / name} is an input and would be overwritten. Choose another output.")
        if not self.overwrite and (
            foreign := [self.folder / each for each in taken if not self._is_ours(each, earlier)]
        ):
            reason = f" torchlens {self.command} did not write it, or it has changed since."
            origin = reason if self.command and len(foreign) == 1 else ""
            raise CalibrationError(
                f"This would replace {listed(foreign, 3)}.{origin} Choose another output, or add overwrite=true."
            )

    def _is_ours(self, name: str, earlier: dict[str, str]) -> bool:
        return name in earlier and earlier[name] == digest(self.folder / name)

    def commit(self, remove: Iterable[str] = (), *, keep_earlier: bool = False) -> None:
        """Put the run in place of the command's earlier one, whose other files go unless ``keep_earlier`` is set."""
        manifest, earlier, names = self._manifest(), self.earlier(), self.names()
        unchanged = set(filter(self.is_unchanged, names))
        self.claim(name for name in names if name not in unchanged)
        outdated = set(remove)
        for result in RESULTS.keys() & names:
            if self.overwrite and (self.folder / result).exists():  # What was made from it goes too, whoever wrote it.
                outdated |= {name for name in RESULTS[result] if (self.folder / name).is_file()}
        if not keep_earlier:
            outdated |= {name for name in earlier.keys() - names if self._is_ours(name, earlier)}
        outdated = {name for name in outdated.difference(names) if not self._is_input(name)}
        if self.command is not None:
            own = {name: each for name, each in earlier.items() if name not in outdated}
            for name in names:
                if PurePath(name).parts[0] != LOGS and (name not in unchanged or name in earlier or self.overwrite):
                    own[name] = digest(self.staged / name)
            write_whole(self.staged / MANIFEST, json.dumps(manifest | {self.command: own}, indent=1) + "\n")
        for name in unchanged:
            (self.staged / name).unlink()
        super().commit(outdated)

    @contextmanager
    def keeping_on_failure(self, name: str, what: str, write: Callable[[Path], object]) -> Iterator[None]:
        """If the block fails, let ``write`` save a file where it replaces nothing and stands beside no other result."""
        try:
            yield
        except BaseException as error:
            is_free = name not in RESULTS and not any(os.path.lexists(self.folder / each) for each in (name, *RESULTS))
            path = self.folder / name if is_free else _first_free(self.folder / f"failed_{name}")
            # A later run removes the files that the manifest lists, so one under another name is not listed.
            kept = Output(self.folder, self.command if is_free else None, overwrite=False)
            with suppress(CalibrationError, OSError), kept:
                write(kept.staged / path.name)
                kept.commit(keep_earlier=True)
                error.add_note(f"{what} kept in {path}.")
            raise


def _identity(path: PathLike) -> tuple[int, int] | None:
    """Return what a file has in common with its other names and links, or None if there is no such file."""
    if not os.path.exists(path):
        return None
    status = os.stat(path)
    return status.st_dev, status.st_ino


def _is_inside(name: str) -> bool:
    return not PurePath(name).anchor and ".." not in PurePath(name).parts


def _first_free(path: Path) -> Path:
    numbered = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))


@contextmanager
def new_folder(wanted: Path) -> Iterator[Path]:
    """Make a folder that no other run has, with a number after its name if necessary. If it stays empty, it goes."""
    had_parent = wanted.parent.exists()
    make_folder(wanted.parent)
    for number in itertools.count(1):
        folder = wanted if number == 1 else wanted.with_name(f"{wanted.name}_{number}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            if not had_parent:
                wanted.parent.rmdir()

"""Writing several files so that they appear together, or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from torchlens.files import PathLike, WriteError, make_folder, write_whole


class Staging:
    """A context in which files are written to the hidden folder ``staged``. ``commit`` moves them into ``folder``.

    Leaving the context without a commit, or with one that failed, leaves ``folder`` as it was.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.staged = self.folder / f".{uuid.uuid4().hex}.part"
        self._replaced = self.staged.with_suffix(".old")
        self._new_folders = _missing(self.folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        shutil.rmtree(self.staged, ignore_errors=True)
        for folder in sorted(self._new_folders, reverse=True):
            with suppress(OSError):  # It is not empty.
                folder.rmdir()
        if isinstance(error, WriteError):
            error.args = (str(error).replace(str(self.staged), str(self.folder)),)

    def names(self) -> list[str]:
        """Return the files that have been staged, relative to the folder."""
        return sorted(path.relative_to(self.staged).as_posix() for path in self.staged.rglob("*") if path.is_file())

    def commit(self, remove: Iterable[str] = ()) -> None:
        """Move the staged files into the folder, and take the files ``remove`` out of it.

        All earlier files leave before a new one arrives, so even a process that is killed leaves no mixture.
        """
        names = self.names()
        earlier = [name for name in dict.fromkeys([*names, *remove]) if os.path.lexists(self.folder / name)]
        for path in (self.folder / name for name in earlier if (self.folder / name).is_dir()):
            raise WriteError(f"Cannot write {path}: it is a folder.")
        moves = [(self.folder / name, self._replaced / name) for name in earlier]
        moves += [(self.staged / name, self.folder / name) for name in names]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                self._new_folders |= _missing(target.parent)
                make_folder(target.parent)
                os.replace(source, target)
        except BaseException as error:
            # If this fails too, the earlier files stay in their hidden folder, which the error then names.
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    os.rename(target, source)
            if isinstance(error, OSError):
                raise WriteError(f"Cannot write into {self.folder}: {error.strerror}.") from error
            raise
        shutil.rmtree(self._replaced, ignore_errors=True)


def _missing(folder: Path) -> set[Path]:
    return {each for each in (folder, *folder.parents) if not os.path.lexists(each)}


def write_together(folder: PathLike, files: Mapping[str, bytes | str]) -> None:
    """Write files by their names in a folder. A failure leaves all earlier files as they were."""
    with Staging(folder) as staging:
        for name, content in files.items():
            write_whole(staging.staged / name, content)
        staging.commit()

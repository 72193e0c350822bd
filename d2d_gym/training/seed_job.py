"""What a worker does for one seed of a `RunGroup`, whether or not it shares the caller's disk."""

import dataclasses
import os
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from d2d_gym.agents.storage import LAST
from d2d_gym.errors import InputError
from d2d_gym.io.files import atomic_path
from d2d_gym.training.folder import COMPARISON, DESCRIPTION
from d2d_gym.training.run import Lines, Run
from d2d_gym.version import __version__

Files = dict[str, bytes]  # by their path within a run's folder
_ONE_AT_A_TIME = threading.Lock()  # training seeds the global generators, which a Dask worker's threads share
_BARS = threading.RLock()


class Finished(NamedTuple):
    """How one seed ended."""

    seed: int
    error: str = ""
    files: Files | None = None  # from a worker that does not see the folder


@dataclasses.dataclass(frozen=True)
class SeedJob:
    """Trains runs on a `Pool`.

    Attributes:
        token: A file that exists while the caller waits. A worker that sees it shares the caller's disk, and stops
            when it is gone: Dask cannot stop a task that is running.
    """

    token: Path
    lines: Lines
    device: str
    tensorboard: bool
    version: str = __version__
    caller: int = dataclasses.field(default_factory=os.getpid)

    def run(self, run: Run, files: Files | None) -> Finished:
        """Train one run to its end. `files` are its folder's, for a worker that may not see them."""
        seed = run.settings.seed
        if os.getpid() != self.caller:
            tqdm.set_lock(_BARS)  # tqdm's own lock is a semaphore, which leaks if the worker is killed
        try:
            if self.version != __version__:
                raise InputError(f"the worker has d2d-gym {__version__}, not {self.version}")
            shared = files is None or self.token.exists()
            with _ONE_AT_A_TIME:
                if shared:
                    run.fit(lambda: self.lines, self.device, self.tensorboard, False, self._abandoned)
                    return Finished(seed)
                with tempfile.TemporaryDirectory() as scratch:
                    put_files(Path(scratch), files or {})
                    copy = dataclasses.replace(run, folder=Path(scratch))
                    copy.fit(lambda: self.lines, self.device, self.tensorboard, False)
                    return Finished(seed, files=files_of(copy.folder))
        except KeyboardInterrupt:
            if not self._abandoned():  # Ctrl-C in the caller's own process
                raise
            return Finished(seed, "it was stopped")
        except Exception as error:  # the other seeds go on
            named = isinstance(error, InputError | OSError)
            return Finished(seed, str(error) if named else f"{type(error).__name__}: {error}")

    def _abandoned(self) -> bool:
        return not self.token.exists()


def files_of(folder: Path) -> Files:
    """A run's files, without its locks and comparisons."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    kept = (path for path in paths if not path.parts[0].startswith((".", COMPARISON)))
    return {path.as_posix(): (folder / path).read_bytes() for path in kept}


def put_files(folder: Path, files: Files) -> None:
    """Write them in the order that training does, so that the run can resume wherever this is cut short."""
    for name in sorted(files, key=lambda name: (name != DESCRIPTION, name == LAST)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(folder / name) as scratch:
            scratch.write_bytes(files[name])

"""The parts on disk. One that cannot be read is set aside and noted as a loss, so that it holds up nothing else."""

from pathlib import Path

from ingest.nights import moment
from ingest.samples import DAY_NS, Samples
from ingest.store.losses import Losses
from ingest.store.parts import DamagedPartError, Part, day_folder, read_part

DAMAGED = "_damaged"


class Shelf:
    def __init__(self, root: Path) -> None:
        self.root, self.losses = root, Losses(root)

    def parts(self, first_ns: int, last_ns: int) -> list[Part]:
        found = []
        for day in range(first_ns // DAY_NS, last_ns // DAY_NS + 1):
            for path in sorted(day_folder(self.root, day).glob("*.parquet")):
                try:
                    found.append(Part.at(path))
                except DamagedPartError as error:
                    self._set_aside(path, f"{error} If it holds samples, import it.")
        return [part for part in found if part.first_ns <= last_ns and part.last_ns >= first_ns]

    def read(self, part: Part, start_ns: int, end_ns: int, tags: list[str] | None = None) -> Samples:
        try:
            return read_part(part.path, start_ns, end_ns, tags)
        except DamagedPartError as error:
            period = f"{moment(part.first_ns):%Y-%m-%d %H:%M} to {moment(part.last_ns):%H:%M} UTC"
            self._set_aside(part.path, f"{error} Its samples, of {period}, are missing: import that hour again.")
            return {}

    def _set_aside(self, path: Path, why: str) -> None:
        try:
            (self.root / DAMAGED).mkdir(exist_ok=True)
            path.replace(self.root / DAMAGED / f"{path.name}.damaged")
            done = f"It has been moved to {self.root.name}/{DAMAGED}."
        except OSError as error:
            done = f"It cannot be moved away ({error.strerror}), and is passed over."
        self.losses.note("damaged_file", path.name, f"{why} {done}")

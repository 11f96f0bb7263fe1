"""A file's samples, cut into nights. They wait in a scratch folder for the worker that measures their night."""

import pickle
import uuid
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from ingest.nights import by_night
from ingest.samples import Samples, Series, merge, time_range_ns
from service.analysis.reading.files import ReadSource, read_file
from service.plant.loading import Plant

LastSamples = dict[str, tuple[int, float, int]]  # by tag: time, value and flag


@dataclass(frozen=True)
class Piece:
    night: date
    path: Path
    first_ns: int
    last: LastSamples


@dataclass(frozen=True)
class CutFile:
    sources: list[ReadSource]
    pieces: list[Piece]


def cut_file(plant: Plant, path: Path, scratch: Path) -> CutFile:
    pieces = []

    def take(samples: Samples) -> None:
        for night, part in by_night(samples, plant.zone):
            with (kept := scratch / uuid.uuid4().hex).open("wb") as stream:
                pickle.dump(part, stream, pickle.HIGHEST_PROTOCOL)
            pieces.append(Piece(night, kept, time_range_ns(part)[0], _last_of(part)))

    return CutFile(read_file(plant, path, take), pieces)


def _last_of(samples: Samples) -> LastSamples:
    rows = {id(one.time_ns): one.time_ns for one in samples.values() if len(one.time_ns)}
    last = {clock: time_ns.argmax() for clock, time_ns in rows.items()}
    return {
        tag: (one.time_ns.item(at), one.value.item(at), one.flag.item(at))
        for tag, one in samples.items()
        if (at := last.get(id(one.time_ns))) is not None
    }


def latest(found: Iterable[LastSamples]) -> LastSamples:
    newest: LastSamples = {}
    for some in found:
        newest |= {tag: one for tag, one in some.items() if tag not in newest or one > newest[tag]}
    return newest


def as_samples(last: LastSamples, tags: list[str]) -> Samples:
    return {
        tag: Series(np.array(last[tag][:1]), np.array(last[tag][1:2]), np.array(last[tag][2:], np.uint8))
        for tag in tags
        if tag in last
    }


def joined(paths: Iterable[Path], dropped: Counter[str] | None = None) -> Samples:
    def loaded(path: Path) -> Samples:
        with path.open("rb") as stream:
            samples: Samples = pickle.load(stream)
        return samples

    return merge(map(loaded, paths), dropped)

"""Reads an export before there is a plant file, and keeps how high each tag stands."""

import tomllib
from dataclasses import dataclass, field
from datetime import UTC
from pathlib import Path

import numpy as np

from ingest.errors import NeedsSettingError, setting_lines
from ingest.files.reader import read_samples
from ingest.files.report import FileReport
from ingest.files.text.sources import files_in, sources_in
from ingest.samples import Flag
from ingest.tags import plain_name
from messages import Message
from service.plant.input import input_settings
from service.plant.schema import Input
from tof.arrays import Floats

MOST_GUESSES = 8
VALUES_A_BLOCK = 200


@dataclass(frozen=True)
class Level:
    """`low` is the value that a fifth of the samples stay under: a night's, if the export holds one."""

    low: float
    swing: float
    unit: str | None


@dataclass
class Export:
    """`guesses` are the settings without which it could not be read, and `doubts` say why."""

    levels: dict[str, Level] = field(default_factory=dict)
    guesses: dict[str, object] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def guess(self, error: NeedsSettingError) -> None:
        """Takes the likeliest answer to the reader's question."""
        if len(self.doubts) > MOST_GUESSES or error.choices[0].items() <= self.guesses.items():
            raise error
        self.guesses |= error.choices[0]
        self.doubts.append(
            Message(
                "{question} Guessed under [input]: {setting_lines}.",
                question=error.question,
                setting_lines=", ".join(setting_lines(error.choices[0])),
            )
        )


def read_export(path: Path) -> Export:
    export = Export()
    while True:
        try:
            export.levels = _levels(path, Input.model_validate(tomllib.loads("\n".join(setting_lines(export.guesses)))))
        except NeedsSettingError as error:
            export.guess(error)
        else:
            return export


def _levels(path: Path, given: Input) -> dict[str, Level]:
    values, units = dict[str, list[Floats]](), dict[str, set[str]]()
    for source in (source for file in files_in([path])[0] for source in sources_in(file)):
        report = FileReport(source.name)
        for samples in read_samples(source, None, input_settings(given, UTC), report):
            for name, series in samples.items():
                good = series.value[series.flag == Flag.GOOD]
                values.setdefault(name, []).append(good[:: len(good) // VALUES_A_BLOCK + 1])
        units |= report.units
    short = [plain_name(name) for name in values]
    tags = short if len(set(map(str.casefold, short))) == len(short) and all(short) else list(values)
    return {
        tag: _level(np.concatenate(parts), units.get(name, set()))
        for tag, (name, parts) in zip(tags, values.items(), strict=True)
    }


def _level(values: Floats, units: set[str]) -> Level:
    least, low, most = np.quantile(values, [0.02, 0.2, 0.98]).tolist() if len(values) else [np.nan] * 3
    return Level(low, most - least, min(units) if len(units) == 1 else None)

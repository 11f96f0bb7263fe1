"""Runs the scorers of ../shared on their simulated fields: python -m tests.validation.scorers [NAME ...]"""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.processes import SHARED

COMMAND, DATA = Path(sys.executable).with_name("troughwatch"), SHARED / "data"
PLANTS = ("plain", "cycling", "cycling-2", "events", "hail", "sixteen", "salt", "unbroken")


def score(script, *arguments):
    return not subprocess.run([sys.executable, SHARED / script, *arguments], check=False).returncode


def analysed(script, name, *options, meters=True, parts=("flow", "faults")):
    with TemporaryDirectory() as scratch:
        plant, out, lines = (
            Path(scratch, "plant.toml"),
            Path(scratch, "out.json"),
            (DATA / name / "plant.toml").read_text(),
        )
        plant.write_text("\n".join(line for line in lines.splitlines() if meters or "flow_tag" not in line))
        out.write_bytes(
            subprocess.check_output([COMMAND, "analyze", *(DATA / name).glob("*.parquet"), "--plant", plant, "--json"])
        )
        return min(score(script, what, out, DATA / name / "truth.json", *options) for what in parts)


SCORERS = {
    "field": partial(analysed, "score.py", "field", "--flow-tolerance", "2"),
    "unmetered": partial(analysed, "score.py", "field", "--flow-tolerance", "5", meters=False),
    "deadband": partial(analysed, "score.py", "field-deadband", "--flow-tolerance", "5"),
    **{
        name: partial(analysed, "score_nights.py", f"nights/{name}", "--new", "0.8")
        for name in ("quiet", "worn", "varied")
    },
    "old": partial(analysed, "score_nights.py", "nights/old", "--new", "0.5"),
    "rain": partial(analysed, "score_nights.py", "nights/rain", parts=("faults",)),
    "plants": partial(score, "score_plants.py", COMMAND, *(DATA / "plants" / name for name in PLANTS)),
    "dumping": partial(score, "score_plants.py", COMMAND, DATA / "plants/dumping"),
    "days": partial(score, "score_days.py", COMMAND, DATA / "days"),
    "day-mishaps": partial(score, "score_day_mishaps.py", COMMAND, DATA / "days"),
    **{
        name: partial(score, "score_account.py", COMMAND, DATA / "whole-field" / name)
        for name in ("aste", "aste-altered", "sam", "sam-storage")
    },
    "year": partial(score, "score_year.py", COMMAND, DATA / "year"),
    "mishaps": partial(score, "score_mishaps.py", COMMAND, DATA / "plants/plain"),
    "exports": partial(score, "score_exports.py", COMMAND),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - SCORERS.keys():
        sys.exit(f"There is no scorer {min(unknown)}. Choose from {', '.join(SCORERS)}.")
    short = [name for name in sys.argv[1:] or SCORERS if print(f"\n{name}", flush=True) or not SCORERS[name]()]
    sys.exit(f"Short of a target: {', '.join(short)}" if short else 0)

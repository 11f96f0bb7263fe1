"""Simulated nights on their way through the product, without the files."""

import os
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ingest.samples import Series
from service.pipeline.night import Earlier, measure
from service.plant.loading import load_plant
from service.simulator.example import write_plant
from service.simulator.night import simulate_night


def samples_of(night):
    time_ns = np.round((night.truth.sunset.timestamp() + night.time_s) * 1000).astype(np.int64) * 10**6
    kept = {tag: np.isfinite(values) for tag, values in night.tags.items()}
    return {
        tag: Series(time_ns[kept[tag]], values[kept[tag]], np.zeros(kept[tag].sum(), np.uint8))
        for tag, values in night.tags.items()
        if kept[tag].any()
    }


def plant_of(simulated, recording):
    with TemporaryDirectory() as folder:
        return load_plant(write_plant(simulated, recording, Path(folder)))


def measured_nights(simulated, recording, kinds, flow_kg_s=None):
    """For each of `kinds` in turn, the simulated night and what was made of it."""
    plant, earlier = plant_of(simulated, recording), None
    for day, kind in enumerate(kinds):
        night, date = simulate_night(simulated, day, recording, kind, flow_kg_s), simulated.first_night + timedelta(day)
        samples = samples_of(night)
        measured = measure(plant, date, samples, earlier=earlier, day=samples if plant.focus_tags else None)
        earlier = Earlier.of(date, measured.measurement) if measured.measurement else earlier
        yield night, measured


def true_flows_kg_s(night, kind):
    """At the moment that the result is for: while the warm step passed, or else the median of the dark hours."""
    truth = night.truth
    if kind in ("preheat", "preheat_on_ramp", "test"):
        passed_kg = np.cumsum(truth.flow_kg_s * (truth.time_s > truth.event_s + 450)) * np.diff(truth.time_s)[0]
        return night.share * truth.flow_kg_s[(truth.time_s > truth.event_s - 50) & (passed_kg < 2600)].mean()
    dark = (truth.time_s >= 0) & (truth.time_s < truth.dark_s) & (truth.flow_kg_s > 0)
    dark &= np.abs(truth.time_s - truth.event_s) > 1800 * (kind == "outage")
    return night.share * np.median(truth.flow_kg_s[dark])


def pool():
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(mp_context=get_context("spawn"))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(*names):
    print_row(*names)
    print_row(*["---"] * len(names))

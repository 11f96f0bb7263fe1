"""A night's measurement as bytes: a NumPy archive with an array for each field."""

import io
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from heatloss.day.balance import DayBalance
from heatloss.night.balance import Balance
from heatloss.night.hot_hours import HotBalance
from heatloss.night.measurement import Measurement
from tof.arrays import Floats
from tof.flow.shares import Shares

_RECORDS = {"balance": Balance, "shares": Shares, "hot": HotBalance}


def pack(measured: Measurement) -> bytes:
    arrays: dict[str, Any] = {name: values for name, values in vars(measured).items() if isinstance(values, np.ndarray)}
    for record in filter(partial(getattr, measured), _RECORDS):
        arrays |= {f"{record}_{name}": values for name, values in vars(getattr(measured, record)).items()}
    np.savez_compressed(data := io.BytesIO(), **arrays)
    return data.getvalue()


def unpack(data: bytes) -> Measurement:
    with np.load(io.BytesIO(data)) as archive:
        arrays = dict(archive)
    if "cause" not in arrays:
        arrays |= _beyond_format_1(arrays)
    arrays.setdefault("balance_header_c", arrays["balance_entry_c"] * np.nan)  # new in format 3
    records = {
        record: kind(**{part.name: arrays.pop(f"{record}_{part.name}") for part in fields(kind)})
        for record, kind in _RECORDS.items()
        if record != "hot" or "hot_drop_k" in arrays
    }
    return Measurement(**arrays, **records)


def pack_day(day: DayBalance) -> bytes:
    np.savez_compressed(data := io.BytesIO(), **vars(day))
    return data.getvalue()


def unpack_day(data: bytes) -> DayBalance:
    with np.load(io.BytesIO(data)) as archive:
        return DayBalance(**archive)


def _beyond_format_1(arrays: dict[str, Floats]) -> dict[str, Floats]:
    """Format 1 timed every sensor at a step, so its balance holds no lag. It kept no course, share or header."""
    loops, windows, sensors = arrays["balance_parcel_c"].shape
    return {
        "cause": arrays["status"],
        "carried": np.zeros(loops, bool),
        "own_flow_sigma": np.full(loops, np.nan),
        "course_kg_s": np.empty((0, 0)),
        "transit_kg": np.full((loops, sensors), np.nan),
        "balance_mass_flow_kg_s": arrays["balance_mass_flow_kg_s"][..., None].repeat(sensors - 1, axis=2),
        "balance_warming_k_s": np.zeros((loops, windows, sensors)),
        "balance_entry_c": np.full((loops, windows), np.nan),
    } | {f"shares_{name}": values for name, values in vars(Shares.unknown(loops, sensors)).items()}

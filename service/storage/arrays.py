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

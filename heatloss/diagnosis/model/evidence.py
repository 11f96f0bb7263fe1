"""Turns one night's heat balance into what it says about each loop's unknowns."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.model import noise
from heatloss.diagnosis.model.conditions import Conditions, night_conditions
from heatloss.diagnosis.model.header import Headers
from heatloss.diagnosis.model.noise import SENSOR_WINDOW_K, UNSEEN_K, Scales, Sources
from heatloss.diagnosis.model.scatter import NoiseLog, Surprise, summarised
from heatloss.diagnosis.model.sound import FEWEST_LOOPS, SoundField
from heatloss.diagnosis.model.terms import design_matrix
from heatloss.diagnosis.model.unknowns import Belief, Unknowns, apply
from heatloss.night.measurement import Measurement
from tof.arrays import Bools, Floats, mean, median

SETTLING_NIGHTS = 5


@dataclass
class Evidence:
    """A night's log-likelihood for each loop: pull · z − z · information · z / 2 in the unknowns z that it sees."""

    night: date
    information: Floats
    pull: Floats
    seen: Bools  # (loops, sensors)


@dataclass(frozen=True)
class FieldLevel:
    """What the field as a whole did in each of the night's windows. The arrays are (loops, windows, ·)."""

    now: Conditions
    level: Floats  # of the typical span, over the guess
    weight: Floats


@dataclass(frozen=True)
class Weighed:
    """`scale` is how noisy the night was against the least assumed."""

    evidence: Evidence
    level: FieldLevel
    surprise: Surprise
    scales: Scales
    scale: float


@dataclass(frozen=True)
class _Drops:
    """(loops, windows, ·)."""

    own_k: Floats  # each span's drop beyond its like's; NaN where there is none
    level: Floats
    known: Bools  # by sensor, the header included
    along_header_k: Floats  # (loops, windows): the header at each loop, against its subfield's median

    @property
    def direct(self) -> Bools:
        """Spans between two sensors that were both in use."""
        return self.known[..., 1:] & self.known[..., :-1] & np.isfinite(self.own_k)


def weigh_night(
    sound: SoundField, headers: Headers, log: NoiseLog, night: date, measured: Measurement, expected: Belief
) -> Weighed:
    now = night_conditions(sound, measured.balance)
    design = design_matrix(now)
    expected_k = apply(design, expected.mean[:, None, : design.shape[3]])
    drops = _own_drops(sound, headers, now, measured, expected_k * (log.nights >= SETTLING_NIGHTS))
    weight = np.where(
        drops.direct, 1 / (2 * measured.balance.sensor_noise_k[..., None] ** 2 + SENSOR_WINDOW_K**2), np.nan
    )
    sources = _noise_sources(
        sound.at_edge, measured, now, design, drops, expected, mean(drops.own_k - expected_k, weight, axis=1)
    )
    surprise = _surprise(now, sources, log, design, drops.own_k - expected_k, weight, expected)
    scale = log.field_scale(surprise)
    scales = log.scales(surprise, scale)
    evidence = _likelihood(night, design, drops, noise.covariance(now, sources, scales))
    return Weighed(evidence, FieldLevel(now, drops.level, weight), surprise, scales, scale)


def _own_drops(
    sound: SoundField, headers: Headers, now: Conditions, measured: Measurement, expected_k: Floats
) -> _Drops:
    """The field's level and the headers' curves are fitted to what is left once all that is known has been taken out.

    So faults that are already known do not move them, however many there are. But whatever error the known part has
    in common stays for good, so it is not used until the first nights have settled it.
    """
    drop_k, direct = -np.diff(now.sensor_c), now.known[..., 1:] & now.known[..., :-1]
    shares = np.where(direct, (drop_k - expected_k) / now.guess_k, np.nan)
    level = sound.level(_with_absent_hours(shares, now.guess_k), measured.unmetered)
    level[..., 0], entry_c = level[..., 1], measured.balance.entry_c
    header_c = headers.temperatures_c(entry_c + (level * now.guess_k + expected_k)[..., 0])
    drop_k[..., 0] = header_c - entry_c
    along_header_k = header_c - sound.field.subfield_medians(header_c)[sound.field.subfield_index]
    known = now.known.copy()
    known[..., 0] = np.isfinite(drop_k[..., 0])
    return _Drops(drop_k - level * now.guess_k, level, known, along_header_k)


def _with_absent_hours(shares: Floats, guess_k: Floats) -> Floats:
    """A span that lacks an hour stands in for itself there, as far from its like as in its other hours.

    Or the level would move with the sensors' offsets in whichever loops were present, and pass for a loss in all.
    """
    present = np.isfinite(shares)
    if not (absent := ~present & present.any(axis=1, keepdims=True) & (present.sum(axis=0) >= FEWEST_LOOPS)).any():
        return shares
    guess_k = np.where(np.isfinite(guess_k), guess_k, median(guess_k))
    own = median((shares - median(shares)) * guess_k, axis=1)[:, None] / guess_k
    return np.where(absent, median(shares - own) + own, shares)


def _noise_sources(
    at_edge: Bools,
    measured: Measurement,
    now: Conditions,
    design: Floats,
    drops: _Drops,
    expected: Belief,
    surprise_k: Floats,
) -> Sources:
    """A drop that was not expected may be a new fault's, and is given a fault's noise."""
    balance, valid, unknowns = measured.balance, np.isfinite(drops.own_k), Unknowns(drops.known.shape[2])

    def expected_k(term: str) -> Floats:
        return apply(design[..., unknowns.of[term]], expected.mean[:, None, unknowns.of[term]])

    bare_k, gas_k = np.abs(expected_k("bare")), np.abs(expected_k("gas") + np.nan_to_num(surprise_k)[:, None, :])
    if np.isnan(balance.wind_m_s).all():  # then any large excess may be bare steel in an unknown wind
        bare_k, gas_k = 2 * (expected_k("bare") + expected_k("gas")), gas_k
    sensor_k = np.where(drops.known, np.nan_to_num(balance.sensor_noise_k)[..., None], UNSEEN_K)
    span_k = np.nan_to_num(np.pad(balance.span_noise_k, ((0, 0), (0, 0), (1, 0)), mode="edge"))
    span_k[..., 0] = np.hypot(span_k[..., 0], noise.header_k(drops.along_header_k))
    span_k = np.hypot(span_k, noise.off_pace_k(now, measured.shared_flow_sigma))
    sound_k = np.where(valid, np.abs(drops.level * now.guess_k), 0)
    return Sources(
        valid, sensor_k, span_k, sound_k, gas_k * valid, bare_k * valid, measured.own_flow_sigma / 2, at_edge
    )


def _surprise(
    now: Conditions, sources: Sources, log: NoiseLog, design: Floats, miss_k: Floats, weight: Floats, expected: Belief
) -> Surprise:
    share = np.nan_to_num(weight / np.maximum(np.nansum(weight, axis=1, keepdims=True), 1e-9))
    seen = design.shape[3]
    unknown = Belief(expected.mean[:, :seen], expected.covariance[:, :seen, :seen])
    unknown_k = unknown.along((share.swapaxes(1, 2)[:, :, None, :] @ design.swapaxes(1, 2))[:, :, 0]).sigma
    return summarised(now, sources, log.own_k, share, mean(miss_k, weight, axis=1), unknown_k)


def _likelihood(night: date, design: Floats, drops: _Drops, covariance: Floats) -> Evidence:
    valid = np.isfinite(drops.own_k)
    design = (design * valid[..., None]).reshape(*covariance.shape[:2], -1)
    weighted = np.linalg.solve(covariance, design).swapaxes(1, 2)
    seen = np.any(drops.known & valid.any(axis=2, keepdims=True), axis=1)
    return Evidence(night, weighted @ design, apply(weighted, np.nan_to_num(drops.own_k).reshape(len(valid), -1)), seen)

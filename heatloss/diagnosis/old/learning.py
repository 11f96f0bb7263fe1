"""Estimates what is usual in a field from its loops, which are then weighed against that, in turn.

A failure only adds loss, so the intact level settles at the floor of the spans however many lie above it.
"""

from dataclasses import dataclass, replace

import numpy as np

from heatloss.diagnosis.model.header import Header
from heatloss.diagnosis.model.unknowns import apply
from heatloss.diagnosis.old.cases import Cases, Priors
from heatloss.diagnosis.old.layout import SENSORS, SPANS, Layout
from heatloss.diagnosis.old.population import SENSOR_SPREADS, SPAN_SPREADS, Given, Population, Spread, for_length
from heatloss.diagnosis.old.states import DOUBLE, SINGLE
from tof.arrays import Floats

MODEL_SIGMA = 0.25  # of the floor, around the receiver model with usual fittings
CENTRE_SIGMA = 0.5  # kW: what the other terms of like spans may share
SENSOR_CENTRE_K = (0.2, 0.05, 0.02)
SUBFIELD_SIGMA = 0.1  # of a span's sound loss
BELIEVED_AS = 25.0  # a first guess, and the pooled places, weigh as much as this many spans
SPREAD_BELIEVED_AS = 15.0
# One failed tube hardly stands out of the spread: the data cannot tell one such span in ten from three. Bare tubes do
# stand out, and Aste 1B counted six tubes without vacuum for each of those. The ceiling is SAM's 1% of all tubes.
SINGLES_FOR_EACH, MOST_SINGLES = 6.0, 0.36
HEADER_LUMPS_KW = np.geomspace(0.02, 1.5, 12)  # from one place to the next; the likeliest is taken
LEAST_HEADER_KW = 0.2  # neighbours that are all taken for faulty would otherwise vouch for each other
HEADER_CURVE_KW = 0.5
CURVE_SIGMAS = (0.1, 0.15, 0.15, 1.0, 1.0, 0.2)  # of the header's three terms as a sensor, and of the first span's
END_LUMPS = 3.0  # times as large at a header's two ends, where little oil may be left in it


@dataclass(frozen=True)
class _Slopes:
    """Of each loop's log-evidence in its priors' means."""

    gradient: Floats  # (loops, unknowns)
    curvature: Floats  # (loops, unknowns, unknowns), of the best case

    def after(self, step: Floats) -> "_Slopes":
        return _Slopes(self.gradient - apply(self.curvature, step), self.curvature)


def relearned(known: Population, layout: Layout, given: Given, priors: Priors, cases: Cases) -> Population:
    """One round: a Newton step for the centres, and the usual re-estimates for spreads and chances."""
    loop, place = np.arange(len(cases.weight))[:, None, None], np.arange(layout.places)
    prior_mean, prior = (
        values[loop, place, cases.state].reshape(cases.mean.shape) for values in (priors.mean, priors.variance)
    )
    score, told = (cases.mean - prior_mean) / prior, (1 - cases.variance / prior) / prior
    precision: Floats = 1 / prior[:, 0]
    curvature = precision[:, :, None] * (np.eye(precision.shape[1]) - cases.best_covariance * precision[:, None, :])
    slopes = _Slopes(np.einsum("lc,lcu->lu", cases.weight, score), curvature)
    failed_at_inlet = (cases.weight * (cases.state[..., layout.inlet_place] > 0)).sum(axis=1)
    step = _centre_step(known, layout, given, slopes)
    step += _curve_step(known, given, slopes.after(step))
    known = _with_header(known, layout, given, slopes.after(step), 0.8 * failed_at_inlet)
    known = _with_spreads(known, layout, given, cases, score - apply(curvature, step)[:, None], told)
    return _with_chances(replace(known, centre=known.centre + step.reshape(known.centre.shape)), layout, given, cases)


def _centre_step(known: Population, layout: Layout, given: Given, slopes: _Slopes) -> Floats:
    """What loops of one build share at each place, then what a subfield's spans share."""
    step, sound = np.zeros_like(slopes.gradient), layout.sound
    expected, sigma = np.zeros_like(known.centre), np.full_like(known.centre, CENTRE_SIGMA)
    sigma[:, SENSORS] = SENSOR_CENTRE_K
    expected[:, SPANS, 0] = np.nan_to_num(sound.model_w / 1000 - given.level_kw)
    sigma[:, SPANS, 0] = np.nan_to_num(MODEL_SIGMA * sound.model_w / 1000, nan=CENTRE_SIGMA)
    for loops in sound.kinds:
        precision = sigma[loops].mean(axis=0).ravel() ** -2
        pull = slopes.gradient[loops].sum(axis=0) + precision * (expected - known.centre)[loops].mean(axis=0).ravel()
        step[loops] = np.linalg.solve(slopes.curvature[loops].sum(axis=0) + np.diag(precision), pull)
    for loops in sound.kinds_in_subfields if given.unmetered else ():
        precision, moved = (
            sigma[loops].mean(axis=0).ravel().clip(max=CENTRE_SIGMA) ** -2,
            known.centre.reshape(step.shape) + step,
        )
        pull = slopes.after(step).gradient[loops].sum(axis=0) - precision * (
            moved[loops].mean(axis=0) - moved.mean(axis=0)
        )
        step[loops] += np.linalg.solve(slopes.curvature[loops].sum(axis=0) + np.diag(precision), pull)
    slopes = slopes.after(step)
    pattern = np.zeros((*known.centre.shape, 3))
    pattern[:, SPANS] = np.nan_to_num(given.level_kw)[..., None, None] * np.eye(3)
    pattern[:, layout.inlet_place] = 0
    for subfield in range(len(sound.field.subfields)):
        loops = np.flatnonzero(sound.field.subfield_index == subfield)
        if given.seen[loops, SPANS].sum() >= BELIEVED_AS:
            along = pattern[loops].reshape(len(loops), -1, 3)
            normal = (along.swapaxes(1, 2) @ slopes.curvature[loops] @ along).sum(axis=0) + np.eye(
                3
            ) / SUBFIELD_SIGMA**2
            step[loops] += along @ np.linalg.solve(normal, np.einsum("lut,lu->t", along, slopes.gradient[loops]))
    return step


def _curve_step(known: Population, given: Given, slopes: _Slopes) -> Floats:
    """What a header's loops share along its curve. No night can show that, so it holds what the first ones left."""
    step, first = np.zeros_like(slopes.gradient), slice(len(CURVE_SIGMAS))
    centre = known.centre.reshape(step.shape)[:, first]
    for header in given.headers:
        along = np.kron(header.curves[:, None, :] * np.sqrt(len(header.loops)), np.diag(CURVE_SIGMAS))
        normal = (along.swapaxes(1, 2) @ slopes.curvature[header.loops, first, first] @ along).sum(axis=0)
        so_far = np.linalg.lstsq(along.reshape(-1, along.shape[2]), centre[header.loops].ravel())[0]
        pull = np.einsum("lut,lu->t", along, slopes.gradient[header.loops, first]) - so_far
        step[header.loops, first] = along @ np.linalg.solve(normal + np.eye(len(normal)), pull)
    return step


def _with_header(known: Population, layout: Layout, given: Given, slopes: _Slopes, doubt: Floats) -> Population:
    """Each loop's header from all the others' on it, as a smooth curve and a random walk from place to place.

    A loop whose own first span may have failed says less of the header, by its `doubt`.
    """
    at, mean_kw, sigma_kw = 3 * layout.inlet_place, known.header_kw.copy(), known.header_sigma_kw.copy()
    curvature = np.maximum(slopes.curvature[:, at, at] * (1 - doubt), 1e-6)
    says_kw = known.header_kw + slopes.gradient[:, at] / np.maximum(slopes.curvature[:, at, at], 1e-6)
    noise_kw2 = np.maximum(1 / curvature - known.header_sigma_kw**2, 0.25 / curvature)

    def covariance(header: Header, lumps_kw: float) -> Floats:
        from_end = np.minimum(np.arange(header.places.max() + 1), np.arange(header.places.max() + 1)[::-1] + 1)
        walked = np.cumsum((1 + (END_LUMPS - 1) / np.maximum(from_end, 1) ** 2) ** 2)[header.places]
        smooth = HEADER_CURVE_KW**2 * len(header.loops) / 4 * header.curves @ header.curves.T
        return np.asarray(smooth + lumps_kw**2 * np.minimum.outer(walked, walked) + np.diag(noise_kw2[header.loops]))

    def misfit(lumps_kw: float) -> float:
        matrices = [(covariance(header, lumps_kw), says_kw[header.loops]) for header in given.headers]
        return float(sum(kw @ np.linalg.solve(matrix, kw) + np.linalg.slogdet(matrix)[1] for matrix, kw in matrices))

    lumps_kw = min(HEADER_LUMPS_KW, key=misfit)
    for header in given.headers:
        inverse = np.linalg.inv(covariance(header, lumps_kw))
        mean_kw[header.loops] = says_kw[header.loops] - inverse @ says_kw[header.loops] / inverse.diagonal()
        least_kw = LEAST_HEADER_KW * (header.leverage / np.median(header.leverage)) ** 0.75
        sigma_kw[header.loops] = np.sqrt(np.maximum(1 / inverse.diagonal() - noise_kw2[header.loops], 0) + least_kw**2)
    return replace(known, header_kw=mean_kw, header_sigma_kw=sigma_kw)


def _with_spreads(
    known: Population, layout: Layout, given: Given, cases: Cases, score: Floats, told: Floats
) -> Population:
    """MacKay's rule: a variance is scaled by the scatter that it left, over the scatter that it should have left."""
    variance = (known.usual_sigma(layout, given) ** 2).reshape(len(score), -1)
    left, due = (
        (np.einsum("lc,lcu->lu", cases.weight, values) * variance).reshape(known.centre.shape)
        for values in (score**2, told)
    )

    def rescaled(now: Floats, spreads: tuple[Spread, ...], places: slice) -> Floats:
        first, least, most = np.array([[spread.first, spread.least, spread.most] for spread in spreads]).T
        squares = now**2 * left[:, places][:, 1:].sum(axis=(0, 1)) + SPREAD_BELIEVED_AS * first**2
        return np.asarray(
            np.sqrt(squares / (due[:, places][:, 1:].sum(axis=(0, 1)) + SPREAD_BELIEVED_AS)).clip(least, most)
        )

    return replace(
        known,
        span_spread=rescaled(known.span_spread, SPAN_SPREADS, SPANS),
        sensor_spread=rescaled(known.sensor_spread, SENSOR_SPREADS, SENSORS),
    )


def _with_chances(known: Population, layout: Layout, given: Given, cases: Cases) -> Population:
    """By place along the loop, since hydrogen gathers at the hot end, but leaning on all places together."""
    first = Population.first_guess(layout)
    states = np.arange(first.span_chance.shape[1])
    counts = np.einsum("lc,lcps->ps", cases.weight, (cases.state[..., None] == states) * given.seen[:, None, :, None])
    spans, sensors = counts[SPANS], counts[SENSORS][1:, : len(first.sensor_chance)].sum(axis=0)
    guess = np.array([state.chance for state in layout.span_states])
    pooled = (spans.sum(axis=0) + BELIEVED_AS * guess) / (spans.sum(axis=1) @ layout.receivers / 36 + BELIEVED_AS)
    leaning = 2 * BELIEVED_AS * for_length(pooled, layout.receivers / 36) + spans
    chance = _with_singles(leaning / leaning.sum(axis=1, keepdims=True), pooled, layout)
    sensors = sensors + 4 * BELIEVED_AS * first.sensor_chance
    return replace(known, span_chance=chance, sensor_chance=sensors / sensors.sum())


def _with_singles(chance: Floats, pooled: Floats, layout: Layout) -> Floats:
    """Of the spans without a larger fault, at least as many hold one or two failed tubes as the bare ones imply."""
    bare = sum(share for share, state in zip(pooled, layout.span_states, strict=True) if state.bare_tubes)
    tubes = min(SINGLES_FOR_EACH * bare, MOST_SINGLES) * layout.receivers / 36
    poisson = np.column_stack([np.ones_like(tubes), tubes, tubes**2 / 2])
    small = chance[:, : DOUBLE + 1].sum(axis=1, keepdims=True)
    least = (small * poisson / poisson.sum(axis=1, keepdims=True))[:, SINGLE:]
    chance[:, SINGLE : DOUBLE + 1] = np.maximum(chance[:, SINGLE : DOUBLE + 1], least)
    chance[:, 0] = np.maximum(1 - chance[:, 1:].sum(axis=1), 0.05)
    return np.asarray(chance / chance.sum(axis=1, keepdims=True))

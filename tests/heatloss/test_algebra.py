"""The diagnosis's algebra against the textbook's, worked out the slow way."""

from datetime import date, timedelta
from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from heatloss.diagnosis.mixture.components import MOVED, Information
from heatloss.diagnosis.mixture.search import Choices, search
from heatloss.diagnosis.observation import Likelihood
from heatloss.diagnosis.smoother import Smoother
from heatloss.diagnosis.state_space import Gaussian


def kalman_update(mean, covariance, design, noise, measured):
    gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + noise)
    return mean + gain @ (measured - design @ mean), covariance - gain @ design @ covariance


def test_an_update_in_information_form_is_kalmans():
    random = np.random.default_rng(0)
    root, design, measured, mean = (random.normal(size=shape) for shape in ((7, 7), (3, 5), 3, 7))
    before, vector = Gaussian(mean[None], (root @ root.T)[None]), (design.T @ measured)[None]
    expected = kalman_update(mean, root @ root.T, np.pad(design, ((0, 0), (0, 2))), np.eye(3), measured)
    for found in (before.update((design.T @ design)[None], vector), before.update_by_rows(design[None], vector)):
        np.testing.assert_allclose(found.mean[0], expected[0], atol=1e-9)
        np.testing.assert_allclose(found.covariance[0], expected[1], atol=1e-9)


@pytest.mark.parametrize("days", [(0, 1, 2), (0, 3, 4, 9, 10)])
def test_the_window_gives_what_a_dense_filter_does_night_by_night(days):
    random, smoother = np.random.default_rng(1), Smoother(2, np.zeros(1, bool))
    layout, seen = smoother.layout, np.ones((1, 2), bool)
    mean, covariance = np.zeros(layout.size), layout.prior()
    for before, day in zip((0, *days), days, strict=False):
        design, measured = random.normal(size=(6, layout.observed)), random.normal(0, 0.3, 6)
        night, nothing = date(2026, 1, 1) + timedelta(day), np.zeros((1, 2))
        smoother.add(
            Likelihood(night, design[None], (design.T @ measured)[None], seen, seen[0, :1], None, None, None, nothing),
            {},
        )
        step, design = layout.transition(day - before), np.pad(design, ((0, 0), (0, layout.size - layout.observed)))
        mean, covariance = kalman_update(step @ mean, step @ covariance @ step.T, design, np.eye(6), measured)
    assert not any(smoother.recent.values())
    np.testing.assert_allclose(smoother.tonight.mean[0], mean, atol=1e-6)
    np.testing.assert_allclose(smoother.tonight.covariance[0], covariance, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_beam_search_gives_the_weights_of_an_enumeration(seed):
    random, places, components = np.random.default_rng(seed), 3, 3
    size, unusual = places * MOVED, (np.arange(components) > 0)[:, None]
    design, measured = random.normal(0, 0.4, (8, size)), random.normal(0, 1.5, 8)
    mean, variance = (unusual * random.uniform(0, 1, (places, components, MOVED)) for _ in range(2))
    prior = random.dirichlet(np.ones(components), places)
    choices = Choices(
        np.arange(size).reshape(places, MOVED),
        np.log(prior)[None],
        mean[None],
        variance[None],
        np.ones((places, MOVED)),
    )
    usual = Information((design.T @ design)[None], (design.T @ measured)[None])
    found = search(usual, choices, np.ones((1, size)), np.ones((places, MOVED)), beam=components**places)

    exact = {}
    for path in product(range(components), repeat=places):
        at = (np.arange(places), path)
        spread = np.eye(8) + design * variance[at].ravel() @ design.T
        exact[path] = prior[at].prod() * multivariate_normal.pdf(measured, design @ mean[at].ravel(), spread)
    weights = {tuple(path): w for path, w in zip(found.component[0].tolist(), found.weight[0], strict=True) if w}
    assert len(weights) > 3
    for path, weight in exact.items():
        assert weights.get(path, 0) == pytest.approx(weight / sum(exact.values()), abs=1e-3)

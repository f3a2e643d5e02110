from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse
from scipy.cluster import hierarchy

from jlrlm.optim import kl_means, ward


def test_wards_merges_are_scipys_on_repeated_points():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(30, 3)), rng.integers(1, 4, 30)
    owners = np.repeat(np.arange(30), weights)
    links = hierarchy.linkage(points[owners], "ward")
    order, heights = ward.agglomerate(points, weights)
    np.testing.assert_allclose(np.sort(heights), links[-29:, 2] ** 2 / 2, rtol=1e-3)
    labels = hierarchy.fcluster(links, 5, "maxclust")
    ours = np.split(order, np.sort(np.argsort(-heights)[:4]) + 1)
    assert set(map(frozenset, ours)) == {frozenset(owners[labels == n]) for n in range(1, 6)}


def test_points_beyond_the_window_still_join_their_own_blob():
    rng = np.random.default_rng(0)
    blobs = np.arange(200) % 4
    points = 9 * np.eye(4)[blobs] + rng.normal(scale=0.1, size=(200, 4))
    order, _ = ward.agglomerate(points, np.ones(200), window=24)
    assert sorted(order) == list(range(200))
    assert sum(a != b for a, b in pairwise(blobs[order])) == 3


@pytest.mark.parametrize(("most", "sizes"), [(1, [10, 50]), (0.6, [24, 36])])
def test_kl_means_finds_two_sources_as_far_as_the_cap_allows(most, sizes):
    rng, is_rare = np.random.default_rng(0), np.arange(60) % 6 == 0
    sources = np.where(is_rare[:, None], [0.45, 0.45, 0.05, 0.05], [0.05, 0.05, 0.45, 0.45])
    labels = kl_means.split(sparse.csr_array(rng.multinomial(40, sources)), 2, most, rng)
    assert len(set(labels[is_rare])) == 1
    assert sorted(np.bincount(labels)) == sizes

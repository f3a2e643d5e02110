from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse
from scipy.cluster import hierarchy

from jlrlm.clustering import kl_means, ward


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


@pytest.mark.parametrize("count", [2, 5, 11])
def test_a_cut_into_clusters_is_scipys(count):
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(20, 3)), rng.integers(1, 9, size=20)
    theirs = hierarchy.fcluster(
        hierarchy.linkage(np.repeat(points, weights, axis=0), "ward"), count, "maxclust"
    )
    ours = np.repeat(ward.cut(points, weights, count), weights)
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


def test_groups_are_merged_with_each_other_last():
    points, within = np.array([[0.0], [9], [0.1], [5], [30]]), np.array([0, 0, 1, 1, 2])
    found = [ward.cut(points, np.ones(5), count, within).tolist() for count in (4, 3, 2)]
    assert found == [[0, 1, 2, 2, 3], [0, 0, 1, 1, 2], [0, 0, 0, 0, 1]]

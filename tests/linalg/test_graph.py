import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from parric.linalg.blocks.graph import Graph
from parric.linalg.blocks.rows import Rows


@pytest.mark.mpi
@pytest.mark.parametrize(("n", "edges"), [(2, 1), (50, 0), (200, 120), (200, 260)])
def test_components_and_flows_match_scipy(comm, n, edges):
    rng, rows = np.random.default_rng(n + edges), Rows.split(n)
    (heads, tails), weights, scales = rng.integers(0, n, (2, edges)), rng.random(edges), rng.random(n) + 0.1
    mine = slice(comm.rank, None, comm.size)
    graph, W = Graph(rows, heads[mine], tails[mine], weights[mine]), sp.csr_matrix((weights, (heads, tails)), (n, n))
    inflow, outflow = graph.flows(scales[rows.owned])
    assert inflow == pytest.approx((W @ scales / scales)[rows.owned])
    assert outflow == pytest.approx((W.T @ (1 / scales) * scales)[rows.owned])
    parts = connected_components(W, directed=False)[1]
    least = np.unique(parts, return_index=True)[1][parts]
    assert (graph.components(graph.weights > 0) == least[rows.owned]).all()

"""Every operation of every back end, held against the reference and the reference against NumPy.

Triton's kernels run on a GPU where there is one, and else in Triton's interpreter.
"""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from grabi.kernels.api import Candidates
from grabi.kernels.backends import open_backend
from grabi.kernels.reference import backend as reference_module
from grabi.kernels.types import Adjacency, Factors, Groups, LeastSquares, Terms
from support import TRITON_DEVICE

CPU = torch.device("cpu")
REFERENCE = open_backend("torch", CPU, torch.float64)
LENGTHS = [0, 70, 3, 0, 17, 1, 16, 33, 9, 0]  # empty rows, short ones, long ones and hubs
OTHERS = 80


@pytest.fixture(scope="module", params=["torch", "numba", "triton", "triton, a warp per row"])
def kernels(request):
    if not request.param.startswith("triton"):
        return open_backend(request.param, CPU, torch.float32)
    pytest.importorskip("triton")
    from grabi.kernels.triton.backend import TritonBackend
    from grabi.kernels.triton.schedule import Tuning

    rows = 1 if "warp" in request.param else 4
    return TritonBackend(torch.device(TRITON_DEVICE), Tuning(piece=32, rows=rows))


class Case:
    """A small graph with hubs. `on` moves any of its parts to a back end."""

    def __init__(self, width, biased=True, scattered=False):
        random = np.random.default_rng(width)
        self.seen = np.array([random.permutation(OTHERS) < length for length in LENGTHS])
        starts, neighbours = np.r_[0, np.cumsum(LENGTHS)], self.seen.nonzero()[1].astype(np.int32)
        vertices = torch.from_numpy(random.permutation(20)[: len(LENGTHS)]) if scattered else None
        self.adjacency = Adjacency(*map(torch.from_numpy, (starts, neighbours)), vertices)

        def draw(*shape):
            return torch.from_numpy(random.random(shape).astype(np.float32)).double()

        self.rows, self.others = (
            Factors((draw(count, width) - 0.5) * width**-0.25, draw(count) if biased else None)
            for count in (20 if scattered else len(LENGTHS), OTHERS)
        )
        self.terms = Terms(draw(len(neighbours)), draw(len(neighbours)))
        self.penalties = draw(len(LENGTHS)) + 1


def on(kernels, value):
    if isinstance(value, Adjacency):
        return Adjacency(
            *(on(kernels, v) for v in (value.starts, value.neighbours, value.vertices))
        )
    if isinstance(value, LeastSquares):
        return LeastSquares(*(on(kernels, part) for part in vars(value).values()))
    if isinstance(value, tuple):
        return type(value)(*(on(kernels, part) for part in value))
    if isinstance(value, torch.Tensor):
        return value.to(
            kernels.device, kernels.dtype if value.is_floating_point() else None, copy=True
        )
    return value


def agree(found, expected):
    assert_close(found, expected, rtol=1e-4, atol=1e-4, check_dtype=False, check_device=False)


def check(kernels, operation, *arguments):
    """The result, and whatever the operation changed in its arguments."""
    mine, theirs = ([on(backend, a) for a in arguments] for backend in (kernels, REFERENCE))
    agree(getattr(kernels, operation)(*mine), getattr(REFERENCE, operation)(*theirs))
    agree(*([a for a in side if isinstance(a, torch.Tensor)] for side in (mine, theirs)))


@pytest.mark.parametrize("scatter", [False, True])
def test_the_reference_equals_dense_products_in_blocks_of_any_size(monkeypatch, scatter):
    module = pytest.importorskip("torch_scatter") if scatter else None
    monkeypatch.setattr(reference_module, "_torch_scatter", lambda: module)
    monkeypatch.setattr(reference_module, "BLOCK_NUMBERS", 20)
    case = Case(5)
    (x, b), (y, c), seen = case.rows, case.others, torch.from_numpy(case.seen)
    targets, weights = (
        torch.zeros(seen.shape).double().masked_scatter(seen, t) for t in case.terms
    )
    scores = x @ y.T + b[:, None] + c
    errors = targets - weights * scores

    assert_close(REFERENCE.edge_dots(case.adjacency, x, y), (x @ y.T)[seen])
    assert_close(REFERENCE.neighbour_sum(case.adjacency, weights[seen], y), weights @ y)
    assert_close(REFERENCE.scalar_sum(case.adjacency, weights[seen]), weights.sum(1))
    assert_close(
        REFERENCE.residuals(case.adjacency, case.terms, case.rows, case.others),
        ((errors @ y, errors.sum(1)), (weights * scores**2 - 2 * targets * scores).sum(1)),
    )


@pytest.mark.parametrize(("width", "scattered"), [(5, False), (65, True)])
def test_sparse_passes(kernels, width, scattered):
    case = Case(width, scattered=scattered)
    x, y, numbers = case.rows.vectors, case.others.vectors, case.terms.weights
    check(kernels, "edge_dots", case.adjacency, x, y)
    check(kernels, "neighbour_sum", case.adjacency, numbers, y)
    check(kernels, "neighbour_sum", case.adjacency, numbers[:1], y)
    check(kernels, "scalar_sum", case.adjacency, numbers)


@pytest.mark.parametrize("biased", [False, True])
def test_residuals(kernels, biased):
    case = Case(5, biased, scattered=biased)
    terms = case.terms if biased else Terms(case.terms.targets[:1], case.terms.weights[:1])
    arguments = case.adjacency, terms, case.rows, case.others
    check(kernels, "residuals", *arguments)
    costs = kernels.residuals(*(on(kernels, a) for a in arguments), summed=False).costs
    agree(costs, REFERENCE.residuals(*arguments).costs)


def test_dense_operations(kernels):
    case, indices = Case(5), torch.tensor([7, 0, 3])
    x, y, kept = case.rows.vectors, case.others.vectors, case.penalties[:3]
    check(kernels, "row_dots", x, y[:10])
    check(kernels, "gram", x, y[:10])
    check(kernels, "times", x, y[:5])
    holed = torch.tensor([7, -1, 7, 0])
    agree(kernels.take_rows(on(kernels, x), on(kernels, holed)), x[holed] * (holed >= 0)[:, None])
    agree(kernels.take_rows(on(kernels, x[:0]), on(kernels, holed[1:2])), torch.zeros(1, 5))
    check(kernels, "add_rows", x, indices, y[:3])
    check(kernels, "add_rows", case.rows.biases, indices, kept)
    check(kernels, "blend_rows", x, indices, kept, y[:3], kept / 2, -0.1)
    agree(
        float(kernels.rowwise(lambda a, b: (a * b).sum(), *on(kernels, Terms(x, x)))),
        float(x.square().sum()),
    )


@pytest.mark.parametrize(("count", "width"), [(53, 64), (48, 192), (23, 64), (53, 72)])
def test_the_cpus_product_with_a_square_matrix_in_place_or_not(count, width):
    kernels = open_backend("numba", CPU, torch.float32)
    random = torch.Generator().manual_seed(0)
    rows, matrix = (torch.rand(n, width, generator=random).double() - 0.5 for n in (count, width))
    check(kernels, "times", rows, matrix.T)
    mine = on(kernels, rows)
    kernels.times(mine, on(kernels, matrix), out=mine)
    agree(mine, rows @ matrix)


@pytest.mark.parametrize(("width", "count"), [(5, 7), (70, 41)])
def test_softmax_sums(kernels, width, count):
    random = torch.Generator().manual_seed(0)
    starts = torch.tensor([0, 3, 3, 73])  # one group is empty
    rows, others = (
        torch.nn.functional.normalize(torch.randn(*shape, width, generator=random), dim=-1).double()
        for shape in ((73,), (3, count))
    )
    weights = torch.rand(73, generator=random).double()
    for sharpness in (8.0, 50.0):
        check(kernels, "softmax_sums", rows, weights, Groups(starts, others, 70), sharpness)


def scattered(random, *shape):
    return torch.nn.functional.normalize(torch.randn(*shape, generator=random), dim=-1)


def all_on_one_axis(random, *shape):
    """With a sample of one item, every product's sum is as large as it can be."""
    return torch.eye(shape[-1])[0].expand(shape).contiguous()


@pytest.mark.parametrize("sharpness", [8.0, 50.0])
@pytest.mark.parametrize("weight", [1.0, 1e-25, 1e25, 0.0])
@pytest.mark.parametrize(("width", "count"), [(1, 1), (5, 1), (64, 700), (131, 65)])
@pytest.mark.parametrize("vectors", [scattered, all_on_one_axis])
def test_products_in_int16_keep_three_digits(vectors, width, count, weight, sharpness):
    random = torch.Generator().manual_seed(0)
    rows, others = vectors(random, 1300, width), vectors(random, 3, count, width)
    weights = weight * torch.rand(1300, generator=random)
    starts = torch.tensor([0, 9, 9, 1300])  # the last group takes two tasks
    exact = open_backend("torch", CPU, torch.float64).softmax_sums(
        rows.double(), weights.double(), Groups(starts, others.double(), 1291), sharpness
    )
    rounded = open_backend("numba", CPU, torch.float32).softmax_sums(
        rows, weights, Groups(starts, others, 1291), sharpness, "int16"
    )
    for ours, theirs in zip(rounded, exact, strict=True):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm()


def test_ordering(kernels):
    labels = torch.tensor([2, 0, 2, 3, 0], device=kernels.device)
    assert [t.tolist() for t in kernels.order_by(labels, 5)] == [
        [1, 4, 0, 2, 3],
        [0, 2, 2, 4, 5, 5],
    ]


def test_grouping_and_taking(kernels, monkeypatch):
    monkeypatch.setattr(reference_module, "BLOCK_NUMBERS", 20)
    random = np.random.default_rng(0)
    labels, column = random.integers(0, 7, 90, np.int32), random.permutation(90).astype(np.int32)
    order = random.permutation(7)  # the labels' runs may lie in any order
    starts = np.r_[0, np.bincount(order[labels], minlength=7).cumsum()][order]
    tensors = [torch.from_numpy(array) for array in (column, labels, starts)]
    (grouped,) = kernels.grouped(tensors[:1], *tensors[1:])
    assert grouped.tolist() == column[np.argsort(order[labels], kind="stable")].tolist()
    assert kernels.take(*tensors[:2]).tolist() == column[labels].tolist()


@pytest.mark.parametrize(
    ("width", "blanks", "centred"),
    [(5, False, False), (5, True, False), (65, True, False), (5, False, True), (65, True, True)],
)
def test_a_fused_solver_takes_the_steps_of_dense_conjugate_gradients(
    kernels, width, blanks, centred
):
    if kernels.solver is None:
        assert kernels.name == "torch"
        return
    case, steps = Case(width, biased=not blanks), 3
    gram = case.others.vectors.T @ case.others.vectors if blanks else None
    problem = LeastSquares(case.terms, case.penalties, 0.0 if blanks else 0.7, gram)
    if centred:
        problem.right_side = Factors(*(table.flip(0) for table in case.rows.tensors))
    rows, others = on(kernels, case.rows), on(kernels, case.others)
    inputs = on(kernels, case.adjacency), on(kernels, problem)
    cost = kernels.solver.least_squares(*inputs, rows, others, steps)

    expected = [dense_steps(case, problem, row, steps) for row in range(len(LENGTHS))]
    agree(torch.column_stack(rows.tensors), torch.stack([z for z, _ in expected]))
    agree(float(cost), float(sum(reached for _, reached in expected)))


def dense_steps(case, problem, row, steps):
    """The row's unknowns after so many steps on its normal equations, and their cost."""
    edges = slice(*case.adjacency.starts[row : row + 2])
    targets, weights = (term[edges] for term in problem.terms)
    design, offsets = case.others.vectors[case.seen[row]], torch.zeros(LENGTHS[row]).double()
    penalty = torch.full_like(case.rows.vectors[0], problem.penalties[row])
    z = torch.column_stack(case.rows.tensors)[row]
    if case.rows.biases is not None:
        design, offsets = (
            torch.column_stack([design, offsets + 1]),
            case.others.biases[case.seen[row]],
        )
        penalty = torch.cat([penalty, penalty.new_tensor([problem.bias_penalty])])
    fixed = penalty.diag() + (0 if problem.gram is None else problem.gram)
    matrix = design.T * weights @ design + fixed
    more = torch.column_stack(problem.right_side.tensors)[row] if problem.right_side else 0 * z
    p = r = design.T @ (targets - weights * offsets) + more - matrix @ z
    for _ in range(steps):
        if r @ r < 1e-20:
            break
        length, before = r @ r / (p @ matrix @ p), r @ r
        z, r = z + length * p, r - length * matrix @ p
        p = r + r @ r / before * p
    scores = design @ z + offsets
    return z, (weights * scores**2 - 2 * targets * scores).sum() + z @ fixed @ z - 2 * z @ more


def test_a_gram_matrix_that_has_diverged_shows_in_the_cost(kernels):
    if kernels.solver is None:
        assert kernels.name == "torch"
        return
    case = Case(65, biased=False)
    problem = LeastSquares(case.terms, case.penalties, gram=torch.full((65, 65), torch.inf))
    arguments = case.adjacency, problem, case.rows, case.others
    assert not np.isfinite(
        float(kernels.solver.least_squares(*(on(kernels, a) for a in arguments), 1))
    )


@pytest.mark.parametrize("width", [1, 3, 16, 17, 20, 31, 48, 103])
def test_rows_of_any_width_move_whole_and_alone(width):
    kernels, rows = (
        open_backend("numba", CPU, torch.float32),
        torch.arange(3.0 * width).view(3, width),
    )
    expected, one = rows * torch.tensor([[1], [2], [1]]), torch.ones(1)
    kernels.blend_rows(rows, torch.tensor([1]), one, rows[1:2].clone(), one, floor=0)
    assert rows.equal(expected)
    assert kernels.row_dots(rows, torch.ones_like(rows)).equal(rows.sum(1))


def test_offsets_past_two_to_the_31(kernels, tmp_path):
    """A sparse file holds the edges, of which only the last three are ever touched."""
    if kernels.name == "torch":  # it walks all edges from the first, in blocks of 64-bit offsets
        return
    far = 2**31 + 5
    neighbours = np.memmap(tmp_path / "neighbours", np.int32, "w+", shape=far + 3)
    neighbours[far:] = [2, 1, 2]
    parts = torch.tensor([far, far + 1, far + 3]), torch.from_numpy(neighbours)
    others = on(kernels, torch.arange(15.0).view(3, 5))
    adjacency = Adjacency(*(part.to(kernels.device) for part in parts))
    sums = kernels.neighbour_sum(adjacency, others.new_ones(1), others)
    assert sums.tolist() == [others[2].tolist(), (others[1] + others[2]).tolist()]


def test_pair_dots(kernels):
    random = np.random.default_rng(0)
    x, y = (random.normal(size=(count, 5)).astype(np.float32) for count in (7, 9))
    i, j = random.integers(0, 7, 40, np.int32), random.integers(0, 9, 40, np.int32)
    np.testing.assert_allclose(kernels.scorer.pair_dots(x, i, y, j), (x @ y.T)[i, j], atol=1e-6)


@settings(max_examples=12)
@given(st.integers(1, 150), st.integers(1, 200), st.integers(1, 12), st.integers(0, 99))
def test_top_k_equals_a_sort(kernels, queries, items, k, seed):
    random = np.random.default_rng(seed)
    x, y, offsets = (
        random.integers(-2, 3, shape).astype(np.float32)
        for shape in ((queries, 19), (items, 19), items)
    )
    excluded, ties = random.random((queries, items)) < 0.3, random.permutation(items)
    blocks = np.array_split(np.arange(items, dtype=np.int32), min(2, items))
    tiles = [kernels.scorer.tiles(Candidates(y[b], offsets[b], b, ties[b])) for b in blocks]
    barred = np.r_[0, excluded.sum(1).cumsum()], np.nonzero(excluded)[1].astype(np.int32)
    worth = x @ y.T + offsets
    for query, (numbers, found) in enumerate(
        zip(*kernels.scorer.top(x, tiles, *barred, k), strict=True)
    ):
        expected = [i for i in np.lexsort((ties, -worth[query])) if not excluded[query, i]][:k]
        assert numbers.tolist() == expected + [-1] * (k - len(expected))
        assert found[: len(expected)].tolist() == worth[query, expected].tolist()

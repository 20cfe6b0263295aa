"""Loops and picks, in both back ends, against the same work done turn by turn in NumPy."""

import numpy as np
import pytest
from kernel_runs import BACK_ENDS, GATHERED, INPUT, OUTPUT, SHARED, X, Y, Z, build, frame_of, run
from scipy import stats

from seqmc._errors import ModelError
from seqmc.models._compiler.backends import jit
from seqmc.models._compiler.backends.interpreter import evaluate, failed_checks
from seqmc.models._compiler.backends.kernel import compile_kernel
from seqmc.models._compiler.scalars import affine, calculus, graph, linalg, queries, traversal
from seqmc.models._compiler.scalars.graph import apply, load
from seqmc.models._compiler.scalars.loops import Turn, iterate, pick, repeat
from seqmc.models._compiler.scalars.outline import portable_outline

COUNT, RATE = load(SHARED, 0), load(SHARED, 1)
RNG = np.random.default_rng(0)
#: More particles than go through a loop together, and no whole number of vectors.
POINTS = RNG.normal(size=(3, 1061))
both = pytest.mark.parametrize("back_end", BACK_ENDS)


def sin(x):
    return apply("sin", x)


def forced(length):
    """An equation with a clock, a covariate at each turn, and a carried value that stays."""
    covariate = [load(SHARED, 3 + 2 * k) for k in range(length)]

    def step(index, carried):
        x, clock, same, _ = carried
        return [x * 0.9 + sin(clock) * pick(covariate, index) + same * Z, clock + RATE, same, x]

    return repeat(COUNT, [X, 0.5, Y, 0.0], step, typical=length)


@both
@pytest.mark.parametrize("count", [0, 1, 37])
def test_turns_with_a_clock_and_a_covariate(back_end, count):
    shared = np.r_[count, 0.3, RNG.normal(size=100)]
    (x, y, z), clock, earlier = POINTS, 0.5, 0.0
    for k in range(count):
        x, clock, earlier = x * 0.9 + np.sin(clock) * shared[3 + 2 * k] + y * z, clock + 0.3, x
    found = run(forced(40), POINTS, back_end, shared=shared)
    np.testing.assert_allclose(found, np.broadcast_arrays(x, clock, y, earlier), atol=1e-12)


def test_code_does_not_grow_with_the_turns_but_work_does(monkeypatch):
    sizes, original = [], jit.load
    monkeypatch.setattr(jit, "load", lambda text, *x: sizes.append(len(text)) or original(text, *x))
    few, size = build(forced(40)), sum(sizes)
    many = build(forced(4000))
    assert sum(sizes) == 2 * size
    assert 80 < many.operations / few.operations <= 100


def test_what_particles_share_is_not_their_work():
    def work(drive):
        return build(repeat(100, [X, 0.0], lambda i, c: [c[0] + drive(i, c[1]), c[1] + RATE]))

    light, heavy = work(lambda i, t: i + t), work(lambda i, t: sin(sin(i) + sin(t) * sin(RATE)))
    assert heavy.operations == light.operations


@both
def test_each_particle_has_its_own_count_and_values(back_end):
    counts, values = RNG.integers(0, 6, 1061), RNG.normal(size=(5, 1061))
    loads = [load(INPUT, 1 + k) for k in range(5)]
    computed = [each * 2 for each in loads[:3]] + [RATE, 7.0]

    def step(index, carried):
        return [carried[0] + pick(loads, index), carried[1] + pick(computed, index), index]

    found = run(repeat(X, [0.0, 0.0, -1.0], step), [counts, *values], back_end, shared=[0, 0.3])
    taken = np.arange(5)[:, None] < counts
    others = np.broadcast_arrays(*(2 * values[:3]), 0.3, 7.0)
    expected = [(values * taken).sum(0), (others * taken).sum(0), counts - 1]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@both
def test_picks_outside_a_loop_and_outside_their_values(back_end):
    arrays = [COUNT, RATE], [Y, 3.0], [4.0, 5.0]
    inputs = [[-1, 0, 1, 2, np.nan], [6] * 5]
    found = run([pick(each, X) for each in arrays], inputs, back_end, shared=[8, 9])
    expected = np.full((3, 5), np.nan)
    expected[:, 1:3] = [[8, 9], [6, 3], [4, 5]]
    np.testing.assert_array_equal(found, expected)


@both
def test_inner_draws_are_fresh_and_outer_ones_are_not(back_end):
    outer = graph.normal()

    def step(_, carried):
        u = graph.uniform()
        low = graph.retry(u, apply("lt", u, 0.5), [u])
        made = [graph.normal(), outer, graph.variate("poisson", 2.0), low]
        return [total + each for total, each in zip(carried, made, strict=True)]

    outputs = [*repeat(COUNT, [0.0] * 4, step), outer]
    outputs += repeat(COUNT, [0.0], lambda _, c: [c[0] + graph.normal()])
    walk, held, events, low, z, other = run(outputs, (), back_end, n=4096, shared=[25])
    np.testing.assert_allclose(held, 25 * z, rtol=1e-12)
    assert len(np.unique(walk)) == 4096
    scores = [walk / 5, (walk + other + 5 * z) / 75**0.5, (low - 6.25) / (25 / 48) ** 0.5]
    assert min(stats.kstest(each, "norm").pvalue for each in scores) > 1e-3
    assert abs(events.mean() - 50) < 4 * (50 / 4096) ** 0.5
    assert abs(events.var() / 50 - 1) < 4 * (2 / 4096) ** 0.5


@both
def test_nested_and_successive_loops(back_end):
    values = [load(SHARED, k) for k in range(1, 5)]

    def outer(i, carried):
        x, t = carried
        (x,) = repeat(i + 1, [x], lambda j, c: [c[0] * 0.5 + pick(values, j) * sin(Y) + i])
        return [x, *repeat(2, [t], lambda _, c: [c[0] + RATE])]

    x, t = repeat(COUNT, [X, 0.0], outer)
    (last,) = repeat(3, [x + t], lambda _, c: [sin(c[0]) + x])
    shared, x = [4, 0.3, -1.0, 2.0, 0.7], POINTS[0]
    for i in range(4):
        for j in range(i + 1):
            x = x * 0.5 + shared[1 + j] * np.sin(POINTS[1]) + i
    expected = np.sin(np.sin(np.sin(x + 2.4) + x) + x) + x + np.sin(POINTS[1])
    found = run([last + sin(Y)], POINTS, back_end, shared=shared)
    np.testing.assert_allclose(found[0], expected, atol=1e-11)


@both
def test_kept_values_and_early_stops(back_end):
    _, kept = iterate(5, [X], lambda i, c: Turn([c[0] * 2], [c[0], sin(c[0]), i * RATE]))
    doubled, _ = iterate(6, [X], lambda _, c: Turn([c[0] * 2], stop=apply("lt", 3, c[0])))
    outputs = [kept[4][0], kept[1][0], kept[3][2], *doubled]
    found, x = run(outputs, [[-1, 0.4, 2, 5]], back_end, shared=[0, 0.5]), np.array([-1, 0.4, 2, 5])
    np.testing.assert_allclose(found, [16 * x, 2 * x, [1.5] * 4, [-64, 6.4, 8, 10]])


def test_a_large_body_with_matrices():
    a, points = RNG.normal(size=(110, 110)) / 11, RNG.normal(size=(110, 19))
    before = linalg.matmul(a, graph.tensor((load(INPUT, k) for k in range(110)), (110, 1)))[:, 0]

    def step(index, carried):
        moved = linalg.matmul(a, graph.tensor(carried[1:], (110, 1)))[:, 0]
        return [carried[0] + RATE, *(sin(each) + carried[0] * index for each in moved)]

    after = graph.tensor(repeat(COUNT, [1.0, *before], step)[1:]) + before[::-1]
    x = a @ points
    for k in range(6):
        x = np.sin(a @ x) + (1 + 0.1 * k) * k
    found = run(list(after), points, shared=[6, 0.1])
    np.testing.assert_allclose(found, x + (a @ points)[::-1], atol=1e-10)


def test_gathered_parents_and_updates_in_place():
    (x,) = repeat(3, [load(GATHERED, 0)], lambda _, c: [c[0] + load(GATHERED, 1)])
    parents = RNG.integers(1061, size=1061)
    np.testing.assert_allclose(run([x], POINTS, index=parents)[0], [1, 3, 0] @ POINTS[:, parents])

    (x,) = repeat(3, [X], lambda _, c: [c[0] + Y])
    kernel, rows = compile_kernel([(OUTPUT, 1, x), (OUTPUT, 0, Y)]), POINTS[:2, :32].copy()
    expected = rows.copy()
    expected[:, 8:24] = rows[1, 8:24], [1, 3] @ rows[:, 8:24]
    kernel(frame_of(rows, rows), 8, 24)
    np.testing.assert_allclose(rows, expected)


@both
@pytest.mark.parametrize("count", [-1, np.nan, np.inf])
def test_a_count_that_is_none(back_end, count):
    assert np.isnan(run(forced(40)[:1], POINTS, back_end, shared=[count] * 100)).all()


def test_a_check_that_fails_in_a_late_turn_is_named():
    def step(index, carried):
        rate = graph.check(RATE - index, apply("le", index, RATE), "rate >= 0")
        later = graph.check(carried[0], apply("le", 0, carried[0]), "only a consequence")
        return [later + rate, graph.check(carried[1], apply("lt", index, 3), "not asked for")]

    outputs = repeat(COUNT, [0.0, 0.0], step)[:1]
    assert failed_checks(outputs, {COUNT: 30, RATE: 16}, 4, None) == ["rate >= 0"]
    assert failed_checks(outputs, {COUNT: np.array([17, 30]), RATE: [16, 40]}, 2, None) == []


def test_what_cannot_be_compiled_or_drawn_inside_is_reported():
    double = graph.Opaque("doubling", lambda _, rows: 2 * rows)
    (x,) = repeat(5, [X], lambda _, c: graph.call(double, c, 1))
    assert compile_kernel([(OUTPUT, 0, x)]).obstacles == ("doubling",)
    assert any(map(queries.is_opaque, traversal.walk([x])))
    assert evaluate([x], {X: 1.0}, 1, None).item() == 32
    with pytest.raises(ModelError, match="no sampler"):
        build(repeat(5, [X], lambda _, c: [c[0] + graph.undrawable("no sampler")]))


def test_what_a_graph_with_a_loop_tells_of_itself():
    outer = graph.normal()
    (noisy,) = repeat(4, [X], lambda _, c: [c[0] + graph.normal() + outer])
    (plain,) = repeat(4, [X], lambda _, c: [c[0] * Y])
    assert queries.single_draws([noisy], ["normal"]) == affine.gaussian_noises([noisy]) == [outer]
    assert queries.draws_in_loop([noisy])
    assert not any(map(graph.is_draw, traversal.walk([plain])))
    with pytest.raises(affine.NotAffineError):
        affine.affine([noisy], [X, outer])
    outputs = [calculus.derivative(plain, Y), *traversal.substitute([plain], {Y: 3.0})]
    np.testing.assert_allclose(evaluate(outputs, {X: 1.0, Y: 2.0}, 1, None)[:, 0], [32, 81])


def test_outlines_see_into_the_body():
    def outline(factor=2.0, count=4, last=1.0, typical=None):
        def step(index, carried):
            return [carried[0] * factor + pick([0.0, last], index)]

        return repr(portable_outline(repeat(count, [X], step, typical)))

    assert outline() == outline(typical=9)
    assert len({outline(), outline(factor=3.0), outline(count=5), outline(last=2.0)}) == 4

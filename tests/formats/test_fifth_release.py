"""Fronts, many problems and maximised studies, as commit 99985cf stored them."""

import numpy as np
import pytest
import released_fifth as released

import jqpso

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*a change in the objective")]


def test_a_front_carries_on_from_its_third_iteration(copy):
    seen, call = [], released.FRONTS["front"]
    front = jqpso.pareto(**call, checkpoint=copy("front_fifth.npz"), callback=lambda now: seen.append(now.nfev))
    assert (seen[0], front.nfev) == (250, 2000)
    assert np.sqrt(front.fun).sum(1).mean() == pytest.approx(np.sqrt(8), rel=5e-3)


def test_a_front_of_bits_carries_on_without_a_record_of_its_points(copy):
    seen, call = [], released.FRONTS["bits"]
    front = jqpso.pareto(**call, checkpoint=copy("bits_fifth.npz"), callback=lambda now: seen.append(now))
    assert seen[0].nit == 4 and 200 < seen[0].nfev <= 250
    assert front.fun.tolist() == [[k, (8 - k) * (9 - k) / 2] for k in range(9)]


def test_many_problems_carry_on_from_where_they_were(copy):
    call = released.MANY | {"checkpoint": copy("many_fifth.npz")}
    assert (jqpso.minimize(**call, max_time=1e-9).nit >= 465).all()
    result = jqpso.minimize(**call)
    assert result.success.all() and (result.nfev == 160_008).all()
    np.testing.assert_allclose(result.x, np.tile(released.CENTRES[:, None], 2), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [("fronts", "hypervolume", [0.8607504907460668, 0.848272757491361]), ("maximised", "fun", [3, 3])],
)
def test_a_study_opens_and_has_a_report(copy, name, column, values):
    folder = copy(f"sweep_{name}_fifth")
    assert jqpso.load(folder)[column].to_list() == pytest.approx(values)
    assert jqpso.report(folder).tables["summary"].height == 1
    assert jqpso.sweep({"runs": 2, "grid": [released.STUDIES[name]]}, folder)[column].to_list() == pytest.approx(values)

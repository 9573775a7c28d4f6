"""Cutting time into cells."""

import numpy as np
import pytest

from qsim.engines.uniformization.cells import cut
from truth import model


def test_a_smooth_curve_needs_no_cells_but_the_steps():
    study = model("erlang_a_large")
    np.testing.assert_array_equal(
        cut(study.timeline, study.points, study.points).timeline.breaks, study.points
    )


@pytest.mark.parametrize("step", [0.01, 0.3, 20])
@pytest.mark.parametrize(
    "rate", ["10 + 5*sin(t)", "abs(sin(t))", "exp(-t)", "1 + 99*exp(-((t - 3.33) / 0.003)**2)"]
)
def test_cells_follow_the_curves_even_where_they_are_small(rate, step):
    servers = {"at": [0, 0.123], "values": [2, np.inf]}
    study = model("erlang_a").replace(arrival_rate=rate, servers=servers, step=step)
    cells, t = cut(study.timeline, study.points, study.points), np.linspace(0, 20, 40_001)
    np.testing.assert_allclose(cells.timeline.at(t), study.timeline.at(t), rtol=1e-6, atol=1e-13)
    np.testing.assert_array_equal(cells.timeline.breaks[cells.output >= 0], study.points)

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigvals

from plants import exothermic_reactor_plant, quadruple_tank_plant
from sdc.model.plant import freeze
from sdc.model.steady.system import SteadyStateSystem


@pytest.mark.parametrize(("splits", "inverse"), [((0.7, 0.6), False), ((0.43, 0.34), True)])
def test_quadruple_tank_has_the_published_zeros(splits, inverse):
    """They solve (1 + s T₃)(1 + s T₄) = (1 − γ₁)(1 − γ₂) / (γ₁ γ₂), with T = (A / a) √(2 h / g)."""
    values = {"split_1": splits[0], "split_2": splits[1], "pump_1": 3.0, "pump_2": 3.0}
    steady, linear = quadruple_tank_plant().steady_state(**values), quadruple_tank_plant().linearize(**values)
    assert steady["level_3"] == pytest.approx(((1 - splits[1]) * 3.35 * 3 / 0.071) ** 2 / (2 * 981), rel=1e-5)
    lags = [ratio * np.sqrt(2 * steady[f"level_{i}"] / 981) for i, ratio in ((3, 28 / 0.071), (4, 32 / 0.057))]
    theirs = np.roots([lags[0] * lags[1], sum(lags), 1 - np.prod(1 / np.array(splits) - 1)])
    ours = eigvals(np.block([[linear.A, linear.B], [np.eye(2, 6)]]), np.diag([1.0] * 4 + [0] * 2))
    assert np.sort(ours[np.abs(ours) < 1e3].real) == pytest.approx(np.sort(theirs), rel=1e-4)
    assert (theirs.max() > 0) == inverse


def test_exothermic_reactor_has_the_published_steady_states():
    plant = exothermic_reactor_plant()
    assert plant.steady_state(coolant=300)["temperature"] == pytest.approx(350, abs=0.02)
    assert np.linalg.eigvals(plant.linearize(coolant=300).A).real.max() > 0
    model = freeze(plant)
    cold = [replace(variable, value=guess) for variable, guess in zip(model.variables, (0.9, 320), strict=False)]
    steady = SteadyStateSystem(replace(model, variables=(*cold, *model.variables[2:])), ["coolant"]).at(
        {"coolant": 300}
    )
    assert steady[:2] == pytest.approx([0.87725294608097, 324.475443431599], rel=1e-8)

import numpy as np
import pytest

from qlib.numerics.jet import Jet


def test_derivatives_of_a_quotient():
    x, y = Jet.variables(2, 2)
    jet = (np.float64(3) * x * x - 1) / y + (5 - y)
    assert jet.value == 8.5
    assert jet.gradient == pytest.approx([6, -3.75])
    assert jet.hessian == pytest.approx(np.array([[3, -3], [-3, 2.75]]))

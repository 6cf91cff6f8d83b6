"""The forms in which methods find a distribution. Each form knows its moments and marginals."""

from qlib.laws.base import Law, Moments, NotGiven
from qlib.laws.discrete import Discrete
from qlib.laws.product_form import ProductForms
from qlib.laws.tabulated import Tabulated
from qlib.laws.transform import Transform

__all__ = ["Discrete", "Law", "Moments", "NotGiven", "ProductForms", "Tabulated", "Transform"]

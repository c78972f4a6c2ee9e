"""Linear models for scikit-learn that take any operator as their penalty."""

from proxpgd._extras import require

require("sklearn", "sklearn")

from proxpgd.sklearn._cross_validation import (  # noqa: E402
    ProximalClassifierCV,
    ProximalRegressorCV,
)
from proxpgd.sklearn._models import ProximalClassifier, ProximalRegressor  # noqa: E402

__all__ = ["ProximalClassifier", "ProximalClassifierCV", "ProximalRegressor", "ProximalRegressorCV"]

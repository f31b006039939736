"""The old paths of classes that have moved. A pickle names a class by the path that it had when it was saved."""

import sys

from . import operators
from .operators._views import tangents
from .operators.finite import extensive, matrix, normal_form

for _name, _module in {
    "extensive": extensive,
    "matrix": matrix,
    "normal_form": normal_form,
    "tangents": tangents,
}.items():
    sys.modules[f"{operators.__name__}.{_name}"] = _module
    setattr(operators, _name, _module)

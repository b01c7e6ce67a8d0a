"""An estimate together with its linearisation, so that arithmetic carries the variance along."""

from dataclasses import dataclass

from pysurvdml._base.arrays import Floats


@dataclass(frozen=True)
class Score:
    """`value` errs by about sum_A w z + sum_B u, less its expectation.

    z has one entry for each row of the design, and w is the design's own weight. u has one for
    each nonprobability row in use. A plain 0 stands for a column of zeros.
    """

    value: float
    z: Floats | float = 0.0
    u: Floats | float = 0.0

    def __add__(self, other: "Score") -> "Score":
        return self._with(other, self.value + other.value, 1, 1)

    def __sub__(self, other: "Score") -> "Score":
        return self._with(other, self.value - other.value, 1, -1)

    def __mul__(self, other: "Score") -> "Score":
        return self._with(other, self.value * other.value, other.value, self.value)

    def __truediv__(self, other: "Score") -> "Score":
        ratio = self.value / other.value
        return self._with(other, ratio, 1 / other.value, -ratio / other.value)

    def _with(self, other: "Score", value: float, own: float, others: float) -> "Score":
        """The delta method: `own` and `others` are the result's slopes in the two scores."""
        return Score(value, _mix(own, self.z, others, other.z), _mix(own, self.u, others, other.u))


def _mix(a: float, first: Floats | float, b: float, second: Floats | float) -> Floats | float:
    """a first + b second, without passing over long columns needlessly."""
    terms = [
        column if slope == 1 else slope * column
        for slope, column in ((a, first), (b, second))
        if not (isinstance(column, float) and column == 0)
    ]
    return sum(terms[1:], start=terms[0]) if terms else 0.0

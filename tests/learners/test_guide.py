"""The example in the guide to writing a learner."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "own-learner.md"


def test_the_guides_learner_removes_the_panels_bias():
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], names)
    fit, sample = names["fit"], names["sample"]
    assert abs(fit.estimate - sample.truth) < 3 * fit.std_error
    naive = fit.tidy().set_index("estimator").estimate["naive"]
    assert abs(naive - sample.truth) > 3 * fit.std_error

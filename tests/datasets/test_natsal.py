import numpy as np
import pandas as pd
import pytest

from pysurvdml._base.errors import OptionError
from pysurvdml.datasets import synthetic_natsal


def men(survey):
    return survey[(survey.rsex == 1) & survey.dage.between(18, 44)]


def test_shape_is_that_of_natsal():
    files = synthetic_natsal(1)
    survey, panel = files.survey, files.panel
    assert (len(survey), survey.psu_scrm.nunique()) == (15_162, 1_727)
    assert (len(men(survey)), len(men(panel)), len(panel)) == (3_628, 4_074, 4_074)
    assert survey.total_wt.mean() == pytest.approx(1)
    assert set(survey) - set(panel) == {"strata", "psu_scrm", "total_wt"}
    assert len(set(survey) & set(panel) - {"rsex", "sam5yrs", "region"}) == 14
    for name, codes in files.missing_codes.items():
        assert 0.002 < panel[name].isin(codes).mean() < 0.05


def test_a_large_survey_recovers_the_truth_and_the_panel_does_not():
    files = synthetic_natsal(2, scale=4, nonresponse=False)
    for youngest, oldest in ((18, 44), (18, 29), (30, 44)):
        rows = men(files.survey).query("@youngest <= dage <= @oldest")
        y, w = rows.sam5yrs > 0, rows.total_wt / rows.total_wt.sum()
        error = np.sqrt(np.sum((w * (y - w @ y)) ** 2))
        assert abs(w @ y - files.truth_between(youngest, oldest)) < 3.5 * error
    assert (files.panel.sam5yrs > 0).mean() > 2.5 * files.truth


def test_a_seed_fixes_the_samples_and_the_smallest_has_no_lonely_cluster():
    first, second = (synthetic_natsal(3, scale=0.05) for _ in range(2))
    pd.testing.assert_frame_equal(first.panel, second.panel)
    assert first.survey.groupby("strata").psu_scrm.nunique().min() >= 2


def test_both_formats_hold_the_same_codes(tmp_path):
    files = synthetic_natsal(4, scale=0.05)
    stata, text, *_ = files.write(tmp_path / "new")
    np.testing.assert_allclose(pd.read_stata(stata, convert_categoricals=False), files.survey)
    np.testing.assert_allclose(pd.read_table(text), files.survey)


def test_impossible_requests_are_refused():
    with pytest.raises(OptionError, match="scale"):
        synthetic_natsal(scale=0.001)
    with pytest.raises(OptionError, match="18 to 44"):
        synthetic_natsal(1, scale=0.05).truth_between(16, 74)

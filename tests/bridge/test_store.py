import pytest

import pysurvdml as sd

pytestmark = pytest.mark.r()


def test_plain_r_opens_a_saved_result(samples, rscript, tmp_path):
    panel, survey = samples
    hostile = 'é"); stop("run'
    panel[hostile] = 2 * panel.y + panel.z
    design = sd.Design(survey, weights="wt", cluster="psu")
    fit = sd.estimate(f"y + `{hostile}` ~ x + z", panel, design, learner="glm", seed=1)
    fit.to_rds(tmp_path / "fit.rds")
    (tmp_path / "read.R").write_text("""
        fit <- readRDS(commandArgs(TRUE))
        stopifnot(is.null(oldClass(fit)), is.matrix(fit$vcov$dr2), fit$format_version == 2)
        rows <- subset(fit$estimates, estimator == "dr2")
        writeLines(c(rows$outcome[2], format(c(rows$estimate[1], fit$vcov$dr2[1, 2]), digits = 17)))
    """)
    name, estimate, covariance = rscript(tmp_path / "read.R", tmp_path / "fit.rds").splitlines()
    assert name == hostile
    assert float(estimate) == pytest.approx(fit.tidy().estimate[0], rel=1e-14)
    assert float(covariance) == pytest.approx(fit.vcov().iloc[0, 1], rel=1e-14)
    with pytest.raises(sd.StorageError, match="Cannot write"):
        fit.to_rds(tmp_path / "no folder" / "fit.rds")

skip_without_core()

test_that("a banner has the total beside its levels", {
  fit <- quick(banner = ~sex)
  expect_equal(coef(fit)[["all"]], coef(quick())[["y"]])
  expect_equal(coef(fit)[["sex: F"]], coef(quick(by = ~sex))[["F"]])
})

test_that("each wave is fitted by itself, and they can be pooled", {
  panel$wave <- rep(c("May", "June"), each = 200)
  fit <- quick(data = panel, separately = ~wave)
  june <- quick(data = panel[201:400, ])
  expect_equal(coef(fit)[["June"]], coef(june)[["y"]])
  expect_equal(weights(fit)[201:400], weights(june))
  common <- subset(pooled(fit), method == "common")
  expect_true(common$estimate > min(coef(fit)) && common$estimate < max(coef(fit)))
})

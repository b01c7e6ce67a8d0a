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

test_that("a named list gives each wave its own reference, and identical ones are shared", {
  panel$wave <- rep(c("May", "June"), each = 200)
  older <- update(design, age = age + 3)
  fit <- quick(data = panel, reference = list(June = older, May = design), separately = ~wave)
  expect_equal(coef(fit)[["May"]], coef(quick(data = panel[1:200, ]))[["y"]])
  expect_equal(coef(fit)[["June"]], coef(quick(data = panel[201:400, ], reference = older))[["y"]])
  expect_equal(vcov(fit)["May", "June"], 0)
  twice <- quick(data = panel, reference = list(May = design, June = design), separately = ~wave)
  expect_equal(vcov(twice), vcov(quick(data = panel, separately = ~wave)))
})

test_that("a book's net is the sum of its levels", {
  panel$band <- cut(panel$y, c(-Inf, 4, 5, Inf), c("low", "middle", "high"))
  fit <- quick(band ~ age + sex, panel)
  book <- banner_book(title = "Bands", nets = list(band = list(upper = c("middle", "high"))))
  table <- crosstab(fit, book = book)
  shares <- table[[grep("estimate", names(table))[1]]]
  expect_equal(shares[table$term == "upper"], 100 * sum(coef(fit)[2:3]))
  expect_true(file.exists(to_excel(fit, tempfile(fileext = ".xlsx"), book = book)))
  expect_error(crosstab(fit, book = banner_book(letters = "yes")), "banner_book\\(letters")
})

test_that("a further covariate's effect is given", {
  expect_equal(candidates(quick(y ~ sex), "age")$covariate, "age")
})

skip_without_core()

test_that("small areas add up to the national estimate, also once restored", {
  panel$seat <- rep_len(1:12, 400)
  cells <- expand.grid(seat = 1:12, sex = c("M", "F"))
  cells$n <- 1000 + 10 * seq_len(24)
  areas <- small_areas(
    y ~ sex, panel, design_from_cells(cells, ~n), ~seat,
    area_data = data.frame(seat = 1:12, last = 2:13), predictors = ~ log(last), learner = "glm"
  )
  sizes <- c(tapply(cells$n, cells$seat, sum))
  expect_equal(weighted.mean(coef(areas)[names(sizes)], sizes), coef(areas$national)[["y"]])
  restored <- from_json(to_json(areas, tempfile()))
  pair <- aggregate(restored, list(pair = 1:2))
  expect_equal(pair$estimate[1], weighted.mean(coef(areas)[c("1", "2")], sizes[1:2]))
  areas$live <- list(key = "of another process")
  expect_equal(contrast(areas, 1, 2)$estimate[1], coef(areas)[["1"]] - coef(areas)[["2"]])
  expect_error(vcov(areas), "not for small areas")
  expect_error(confint(areas, level = 0.8), "own level")
  expect_error(seats(areas$national), "is for a result of small_areas")
})

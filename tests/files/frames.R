# Saves synthetic data frames in each of R's forms, with what readRDS gives for each as text.
# Arguments: the folder, and the number of frames.
arguments <- commandArgs(TRUE)
setwd(arguments[1])
set.seed(1)

some <- function(values, n) values[sample.int(length(values), n, replace = TRUE)]
doubles <- c(1, NA, 3, 0, -2.5, 0.1 + 0.2, 1 / 3, 1e5, 123456, 1e-4, 1e-5, 1e15, 2^53, Inf)
words <- c("", "NA", NA, " a b ", "a\\?b\"'", "line\r\nbreak", "\u0141\u00f3d\u017a", "02")
haven <- function(x, ...) {
  structure(x, ..., class = c("haven_labelled", "vctrs_vctr", typeof(x)))
}
makers <- list(
  rising = function(n) seq_len(n),
  falling = function(n) n:1,
  through_zero = function(n) 1:(2 - n),
  long = function(n) (3e9 + n):(3e9 + 1),
  as_doubles = function(n) as.numeric(n:1),
  whole = function(n) some(c(1L, NA, -5L, .Machine$integer.max), n),
  double = function(n) some(c(doubles, NaN, -Inf), n),
  logical = function(n) some(c(TRUE, FALSE, NA), n),
  all_na = function(n) rep(NA, n),
  text = function(n) some(words, n),
  latin1 = function(n) iconv(some(c("caf\u00e9", "K\u00f6ln", NA), n), "UTF-8", "latin1"),
  deferred = function(n) as.character(some(doubles, n)),
  deferred_whole = function(n) as.character(some(c(7L, NA, -1L, 100000L), n)),
  deferred_sequence = function(n) as.character(n:1),
  sorted = function(n) sort(runif(n)),
  wrapped = function(n) .Internal(wrap_meta(some(words, n), 0L, 0L)),
  factor = function(n) factor(some(c("b", "a", NA), n), c("z", "b", "a")),
  numerals = function(n) factor(some(c(10, 2, NA), n), c(2, 10)),
  na_level = function(n) addNA(factor(some(c("b", NA), n))),
  ordered = function(n) ordered(some(c("low", "high", NA), n), c("low", "mid", "high")),
  date = function(n) as.Date(some(c("2020-02-29", NA, "1582-10-15"), n)),
  whole_date = function(n) structure(some(c(1L, NA), n), class = c("IDate", "Date")),
  moment = function(n) .POSIXct(some(c(1.6e9 + 0.25, NA, -1), n), "Asia/Tokyo"),
  duration = function(n) as.difftime(some(c(1.5, NA, -2), n), units = some(c("mins", "weeks"), 1)),
  scaled = function(n) matrix(runif(n)),
  as_is = function(n) I(some(words, n)),
  labelled = function(n) haven(some(c(1, 2, NA), n), labels = c(Low = 1, High = 2), label = "How?"),
  labelled_text = function(n) haven(some(c("en", NA), n), labels = c(English = "en")),
  unusable_list = function(n) as.list(seq_len(n)),
  unusable_matrix = function(n) matrix(0, n, 3),
  unusable_frame = function(n) data.frame(a = seq_len(n), b = 1)
)

describe <- function(x) {
  hex <- function(text) {
    bytes <- vapply(enc2utf8(text), function(each) paste(charToRaw(each), collapse = ""), "")
    ifelse(is.na(text), "NA", paste0("x", bytes))
  }
  exact <- function(numbers) ifelse(is.na(numbers), "NA", sprintf("%a", as.numeric(numbers)))
  if (is.factor(x)) {
    levels <- paste(stats::na.omit(levels(x)), collapse = "/")
    return(c(paste0(class(x)[1], ":", levels), hex(as.character(x))))
  }
  if (inherits(x, c("Date", "POSIXct"))) return(c("moment", exact(as.numeric(as.POSIXct(x)))))
  if (inherits(x, "difftime")) return(c("duration", exact(as.numeric(x, units = "secs"))))
  x <- as.vector(unclass(x))
  if (is.character(x)) c("text", hex(x)) else c(mode(x), exact(x))
}

classes <- list("data.frame", c("tbl_df", "tbl", "data.frame"), c("data.table", "data.frame"))
for (case in seq_len(as.integer(arguments[2]))) {
  n <- c(40L, 1L, 2L, 3L, 25L)[case %% 5 + 1]
  frame <- structure(
    lapply(sample(makers), function(make) make(n)),
    row.names = if (case %% 4) c(NA, -n) else paste0("r", 1:n),
    .internal.selfref = new("externalptr"),
    class = classes[[case %% 3 + 1]]
  )
  path <- paste0(case, ".rds")
  version <- if (case %% 7 == 0) 2 else 3
  switch(case %% 6 + 1,
    saveRDS(frame, path, version = version),
    saveRDS(frame, path, version = version, compress = "bzip2"),
    saveRDS(frame, path, version = version, compress = "xz"),
    saveRDS(frame, path, version = version, ascii = TRUE),
    saveRDS(frame, path, version = version, ascii = NA, compress = FALSE),
    writeBin(serialize(frame, NULL, xdr = FALSE, version = version), path)
  )
  back <- unclass(readRDS(path))
  back <- back[!startsWith(names(back), "unusable")]
  lines <- vapply(back, function(x) paste(describe(x), collapse = " "), "")
  writeLines(paste(names(back), lines), paste0(case, ".txt"))
}

# A workspace with other things before the data frame.
compiled <- compiler::cmpfun(function(x, ...) for (i in x) if (i) sum(x, function(y) y + i))
model <- lm(dist ~ speed, cars)
others <- list(new.env(), sum, quote(a + b), 1i, as.raw(1), stats::sd, getClass("numeric"))
# The integers 1 and NA, in the bits of doubles as the package bit64 keeps them.
frame <- data.frame(id = 1:2, y = factor(c("a", "b")))
frame$id <- structure(c(2^-1074, -0), class = "integer64")
frame$q <- haven(c(1, 3), labels = c(A = 1, B = 2, C = 3, Other = 4), na_values = 4, label = "Why?")
save(compiled, model, others, frame, file = "workspace.RData")
frame$language <- haven(c("cy", "en"), labels = c(English = "en", Welsh = "cy"))
saveRDS(frame, "labelled.rds")
saveRDS(frame[0, 1:2], "empty.rds")
native <- data.frame(town = rawToChar(as.raw(c(0x4b, 0xf6, 0x6c, 0x6e))), n = 1)
saveRDS(native, "native.rds", version = 2)

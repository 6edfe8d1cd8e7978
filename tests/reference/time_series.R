# Reference values from R's plm for the tests of unit roots, causality and serial correlation.
# Usage, in this folder: Rscript time_series.R ../../panelformula/datasets time_series.json
suppressMessages(library(plm))
args <- commandArgs(TRUE)
cases <- list()

# Each panel's entity and time. A query keeps some rows, and reads the same in R and pandas.
keys <- list(parity = c("country", "time"), cigar = c("state", "year"),
             grunfeld = c("firm", "year"), empluk = c("firm", "year"))
read <- function(name, query) {
  d <- read.csv(file.path(args[1], paste0(name, ".csv")))
  if (!is.null(query)) d <- d[eval(parse(text = query), d), ]
  pdata.frame(d, index = keys[[name]])
}
add <- function(name, query, formula, test, options, ...) {
  cases[[length(cases) + 1]] <<- list(data = name, keys = keys[[name]], query = query,
    formula = formula, test = test, options = options, ...)
}

unit_roots <- function(name, variable, lags, query = NULL) {
  p <- read(name, query)
  p$v <- eval(parse(text = variable), p)
  formula <- paste0("I(", variable, ") ~ 1 | fe(entity)")
  methods <- c(ips = "ips", fisher = "madwu", llc = "levinlin")
  for (exo in c("none", "intercept", "trend")) {
    terms <- list(lags = lags, constant = exo != "none", trend = exo == "trend")
    for (method in names(methods)) for (dfcor in c(FALSE, TRUE)) {
      if (method == "ips" && exo == "none" || method == "llc" && !is.null(query)) next
      fit <- purtest(p$v, test = methods[[method]], exo = exo, lags = lags, dfcor = dfcor,
                     p.approx = "MacKinnon1994")
      # With a trend, MacKinnon's polynomial turns down beyond t = 0.7. plm follows it; we do not.
      if (method == "fisher" && exo == "trend" && max(sapply(fit$idres, `[[`, "trho")) > 0.7) next
      r <- fit$statistic
      add(name, query, formula, "test_unit_root", c(method = method, terms, small_sample = dfcor),
          statistic = unname(r$statistic), pvalue = unname(r$p.value))
    }
    # plm's averages jump as units come and go, so CIPS is compared on balanced panels only.
    if (is.null(query)) {
      type <- c(none = "none", intercept = "drift", trend = "trend")[[exo]]
      r <- suppressWarnings(cipstest(p$v, lags = lags, type = type))
      add(name, query, formula, "test_unit_root", c(method = "cips", terms),
          statistic = unname(r$statistic))
    }
  }
}
unit_roots("parity", "ls - lp", 2)
unit_roots("cigar", "log(sales)", 1)
unit_roots("cigar", "log(price / cpi)", 1, "(state > 20) | (year > 69)")

for (query in list(NULL, "(firm > 3) | (year > 1937)")) for (lags in 1:2) {
  r <- pgrangertest(inv ~ value, read("grunfeld", query), order = lags)
  add("grunfeld", query, "inv ~ value", "test_granger_causality",
      list(method = "dumitrescu-hurlin", lags = lags), statistic = unname(r$statistic))
}

r <- pwfdtest(log(emp) ~ log(wage) + log(capital), read("empluk", NULL), h0 = "fe")
add("empluk", NULL, "log(emp) ~ log(wage) + log(capital) | fe(entity)", "test_serial_correlation",
    list(method = "wooldridge-plm"), statistic = unname(r$statistic), pvalue = unname(r$p.value))

json <- function(x) {
  if (is.null(x)) return("null")
  if (is.list(x)) return(sprintf("{%s}", toString(sprintf('"%s": %s', names(x), sapply(x, json)))))
  if (length(x) > 1) return(sprintf("[%s]", toString(sapply(x, json))))
  if (is.character(x)) sprintf('"%s"', x) else tolower(format(x, digits = 12))
}
lines <- sapply(cases, json)
writeLines(c(sprintf('{"plm": "%s", "cases": [', packageVersion("plm")),
             paste(lines, collapse = ",\n"), "]}"), args[2])

# Writes marginal.json, stepdown.json and visits.csv, which test_against_r.py compares with the package.
# Run it in this folder: Rscript make_reference.R. It needs rms, ordinal, survival and jsonlite.
# It takes about a minute. clm advises rescaling, because the columns are in their own units; it still converges.
#
# The data are the Mayo Clinic trial in primary biliary cholangitis, survival::pbc. The limits of quantification
# are imposed for testing. The interval-censored outcomes in visits.csv are synthetic.

suppressMessages({library(rms); library(ordinal); library(jsonlite)})
source("likelihood.R")

d <- survival::pbc
d <- d[!is.na(d$platelet), ]  # A predictor with gaps: the package must drop the same rows
x <- with(d, cbind(age, albumin, platelet, "sex[m]" = sex == "m",
                   "edema[0.5]" = edema == 0.5, "edema[1]" = edema == 1))
n <- nrow(d)

# Synthetic onset times, seen at visits. Whole numbers make intervals end exactly at other subjects' events.
set.seed(1)
onset <- ceiling(40 * exp(0.5 * (rlogis(n) + 0.8 * (d$albumin - 3.5) - 0.03 * (d$age - 50))))
gap <- sample(8:25, n, replace = TRUE)
visit_left <- pmin((onset - 1) %/% gap, 5) * gap
visit_right <- ifelse(onset > 5 * gap, Inf, visit_left + gap)
visit_left[visit_left == 0] <- -Inf
exact <- runif(n) < 0.3 & onset <= 125
screen <- sample(10:90, n, replace = TRUE)
v <- data.frame(
  id = d$id, visit_left, visit_right,
  mixed_left = ifelse(exact, onset, visit_left), mixed_right = ifelse(exact, onset, visit_right),
  status_left = ifelse(onset <= screen, -Inf, screen), status_right = ifelse(onset <= screen, screen, Inf)
)
v[runif(n) < 0.15, -1] <- NA
write.csv(replace(v, sapply(v, is.infinite), NA), "visits.csv", row.names = FALSE, na = "", quote = FALSE)

# Each way of fitting takes an outcome, the matrix and a link, and returns coef, se and loglik.
by_clm <- function(y, x, link) {
  fit <- clm(factor(y) ~ x, link = link, control = list(gradTol = 1e-10, relTol = 1e-10, maxIter = 500))
  list(coef = fit$beta, se = tail(sqrt(diag(vcov(fit))), ncol(x)), loglik = fit$logLik)
}
by_orm <- function(y, x, link) {
  # orm models P(y >= t), which exchanges the two asymmetric links
  family <- c(logit = "logistic", probit = "probit", cloglog = "loglog", loglog = "cloglog")[[link]]
  fit <- eval(bquote(orm(y ~ x, family = .(as.name(family)), eps = 1e-10, maxit = 100)))
  list(coef = tail(coef(fit), ncol(x)), se = tail(sqrt(diag(vcov(fit))), ncol(x)), loglik = -fit$deviance[2] / 2)
}
by_glm <- function(y, x, link) {
  sign <- if (link == "cloglog") -1 else 1  # Under cloglog it is P(y = 0) that has glm's form
  fit <- glm(y == (sign == 1) ~ x, family = binomial(sub("^loglog", "cloglog", link)), epsilon = 1e-15, maxit = 200)
  # glm uses the expected information, which is the observed one only under the logit link
  list(coef = sign * coef(fit)[-1], se = if (link == "logit") sqrt(diag(vcov(fit)))[-1], loglik = c(logLik(fit)))
}
by_plain <- function(y, x, link) plain_fit(y[, 1], y[, 2], x, link)

# Stretches (left, right]. All the data are whole numbers, so t - 0.1 stands for "just below t".
stretch <- function(left, right) cbind(ifelse(left == right, left - 0.1, left), right)
limited <- function(y, low, high) {
  stretch(ifelse(y <= low, -Inf, ifelse(y >= high, high - 0.1, y)), ifelse(y >= high, Inf, pmax(y, low)))
}
low <- ifelse(d$id %% 2 == 0, 70, 100)
high <- ifelse(d$id %% 2 == 0, 150, 200)
months <- ceiling(d$time / 30)  # Ties deaths with each other and with censorings

cases <- list(
  list("chol", "rms::orm", by_orm, d$chol),
  list("chol", "plain R", by_plain, stretch(d$chol, d$chol)),
  list("bili", "ordinal::clm", by_clm, d$bili),
  list("stage", "ordinal::clm", by_clm, d$stage),
  list("stage", "rms::orm", by_orm, d$stage),
  list("hepato", "glm", by_glm, d$hepato),
  list("hepato", "ordinal::clm", by_clm, d$hepato),
  list("copper", "ordinal::clm", by_clm, pmin(pmax(d$copper, 30), 150)),
  list("copper", "plain R", by_plain, limited(d$copper, 30, 150)),
  list("trig", "plain R", by_plain, limited(d$trig, low, high)),
  # Lab text is strict: "<70" lies below a measured 70, and ">150" above a measured 150
  list("trig_text", "plain R", by_plain,
       with(d, stretch(ifelse(trig < low, -Inf, pmin(trig, high)), ifelse(trig > high, Inf, pmax(trig, low - 0.1))))),
  list("time", "plain R", by_plain, stretch(d$time, ifelse(d$status == 2, d$time, Inf))),
  list("months", "plain R", by_plain, stretch(ifelse(is.na(d$trt), NA, months), ifelse(d$status == 2, months, Inf))),
  list("visit", "plain R", by_plain, stretch(v$visit_left, v$visit_right)),
  list("mixed", "plain R", by_plain, stretch(v$mixed_left, v$mixed_right)),
  list("status", "plain R", by_plain, stretch(v$status_left, v$status_right))
)

fits <- list()
for (case in cases) for (link in names(LINKS)) {
  y <- case[[4]]
  rows <- complete.cases(y)
  fit <- case[[3]](if (is.matrix(y)) y[rows, ] else y[rows], x[rows, ], link)
  fits[[length(fits) + 1]] <- c(list(outcome = case[[1]], source = case[[2]], link = link, n = sum(rows)),
                                lapply(Filter(length, fit), unname))
}

versions <- c(list(R = format(getRversion())),
              sapply(c("rms", "ordinal", "survival"), function(p) format(packageVersion(p)), simplify = FALSE))
json <- function(value) toJSON(value, auto_unbox = TRUE, digits = I(12))
save_json <- function(file, header, items) {  # One case a line, so that a change shows in a diff
  writeLines(c(sub("}$", ',"cases":[', json(header)), paste(sapply(items, json), collapse = ",\n"), "]}"), file)
}
save_json("marginal.json", list(versions = versions, columns = colnames(x)), fits)

# Stepdown p-values by their definition as a closed test: the largest p-value of any subset that holds the hypothesis.
closed_test <- function(statistic, reference) {
  M <- length(statistic)
  subsets <- unlist(lapply(seq_len(M), function(size) combn(M, size, simplify = FALSE)), recursive = FALSE)
  p <- sapply(subsets, function(s) {
    (1 + sum(apply(reference[, s, drop = FALSE], 1, max) >= max(statistic[s]))) / (nrow(reference) + 1)
  })
  sapply(seq_len(M), function(m) max(p[sapply(subsets, function(s) m %in% s)]))
}
set.seed(2)
statistics <- list(c(3.1, 0.4, 2.2, 1.7), c(2, 2, 0, 2.6, 1, 0), c(0, 0, 0), c(9, 2.4, 2.3, 2.3, 0.6))
families <- lapply(statistics, function(statistic) {
  # Correlated, on unequal scales, with the zeros and ties of a sparse estimate
  z <- 0.7 * rnorm(99) + 0.7 * matrix(rnorm(99 * length(statistic)), 99)
  reference <- round(abs(z) * (abs(z) > 0.6) * runif(length(statistic), 0.7, 1.4)[col(z)], 1)
  list(statistic = statistic, reference = reference, p_adjusted = closed_test(statistic, reference))
})
save_json("stepdown.json", list(versions = versions["R"]), families)

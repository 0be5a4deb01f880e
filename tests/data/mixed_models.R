# Fits by lme4, lmerTest and nlme, as JSON for tests/r_models.py.
#
#   Rscript mixed_models.R seeded mixed_models.json    small simulated data, which the tests use
#   Rscript mixed_models.R datasets out.json           the packages' own data sets
suppressMessages({library(lmerTest); library(nlme); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e5))

mixed <- function(formula, data, reml = TRUE) {
  fit <- suppressMessages(lmer(formula, droplevels(data), REML = reml, control = tight))
  X <- getME(fit, "X")
  columns <- getME(fit, "cnms")
  factors <- getME(fit, "flist")
  effects <- ranef(fit, condVar = FALSE)
  terms <- lapply(seq_along(columns), function(i) {
    name <- names(columns)[i]
    groups <- factors[[name]]
    list(
      groups = as.integer(groups),
      Z = unname(getME(fit, "mmList")[[i]][, , drop = FALSE]),
      between = unname(VarCorr(fit)[[i]][, , drop = FALSE]) / sigma(fit)^2,
      effects = unname(as.matrix(effects[[name]][as.character(groups), columns[[i]], drop = FALSE]))
    )
  })
  table <- coef(summary(fit))
  contrasts <- diag(ncol(X))[if (ncol(X) > 1) -1 else 1, , drop = FALSE]
  joint <- contest(fit, contrasts)
  list(
    X = unname(X[, , drop = FALSE]), y = unname(getME(fit, "y")), reml = reml, terms = terms,
    loglik = as.numeric(logLik(fit)), coef = I(unname(table[, 1])), stderr = I(unname(table[, 2])),
    df = I(unname(table[, 3])), singular = isSingular(fit), contrasts = contrasts,
    F = joint[["F value"]], F_df = joint[["DenDF"]]
  )
}

# `kept` drops rows, which leaves gaps in time.
serial <- function(formula, data, p, q, kept = rep(TRUE, nrow(data))) {
  data$time <- ave(seq_len(nrow(data)), data$series, FUN = seq_along)
  control <- glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500)
  fit <- gls(formula, data[kept, ], corARMA(form = ~ time | series, p = p, q = q), control = control)
  estimate <- unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE))
  list(
    X = unname(model.matrix(formula, data)[, , drop = FALSE]), y = unname(model.frame(formula, data)[[1]]),
    reml = TRUE, groups = as.integer(data$series), kept = kept, ar = I(head(estimate, p)),
    ma = I(tail(estimate, q)), loglik = as.numeric(logLik(fit)), coef = I(unname(coef(fit))),
    stderr = I(unname(sqrt(diag(vcov(fit)))))
  )
}

seeded <- function() {
  set.seed(1)
  n <- 72
  d <- data.frame(a = gl(6, 12), b = factor(sample(9, n, TRUE)), x = round(rnorm(n), 2))
  d$ab <- factor(paste(d$a, sample(3, n, TRUE)))
  d$treated <- as.integer(d$a) %% 2
  noise <- function(groups, sd) rnorm(nlevels(groups), sd = sd)[groups]
  d$y <- round(d$x + noise(d$a, 1.5) + noise(d$b, 1) + noise(d$ab, 1) + d$x * noise(d$b, 1) + rnorm(n), 2)
  d$series <- gl(3, 24)
  d$z <- round(d$x + as.numeric(arima.sim(list(ar = c(0.5, -0.3), ma = 0.5), n)), 2)
  list(
    intercept = mixed(y ~ x + treated + (1 | b), d),
    slopes = mixed(y ~ x + treated + (x | b), d),
    nested = mixed(y ~ x + treated + (1 | a) + (1 | ab), d),
    three_terms = mixed(y ~ x + treated + (1 | a) + (1 | ab) + (x | b), d, reml = FALSE),
    arma = serial(z ~ x, d, 2, 1, kept = runif(n) > 0.1)
  )
}

datasets <- function() {
  models <- list(
    sleepstudy = list(Reaction ~ Days + (Days | Subject), sleepstudy),
    `sleepstudy, independent` = list(Reaction ~ Days + (Days || Subject), sleepstudy),
    Dyestuff = list(Yield ~ 1 + (1 | Batch), Dyestuff),
    Dyestuff2 = list(Yield ~ 1 + (1 | Batch), Dyestuff2),
    Penicillin = list(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin),
    Pastes = list(strength ~ 1 + (1 | batch) + (1 | sample), Pastes),
    cake = list(angle ~ recipe + temp + (1 | recipe:replicate), cake),
    Orthodont = list(distance ~ age * Sex + (age | Subject), as.data.frame(Orthodont)),
    Oats = list(yield ~ nitro + Variety + (1 | Block / Variety), as.data.frame(Oats)),
    Machines = list(score ~ Machine + (1 | Worker) + (1 | Worker:Machine), as.data.frame(Machines)),
    Pixel = list(pixel ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side), as.data.frame(Pixel)),
    ham = list(Informed.liking ~ Product + (1 | Consumer) + (1 | Consumer:Product), ham)
  )
  set.seed(2)
  fits <- list()
  for (name in names(models)) {
    data <- models[[name]][[2]]
    fits[[name]] <- mixed(models[[name]][[1]], data)
    fits[[paste(name, "unbalanced")]] <- mixed(models[[name]][[1]], data[runif(nrow(data)) > 0.2, ])
  }
  ovary <- transform(as.data.frame(Ovary), series = Mare)
  cycle <- follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)
  fits$Ovary <- serial(cycle, ovary, 1, 1)
  fits$`Ovary unbalanced` <- serial(cycle, ovary, 1, 1, kept = runif(nrow(ovary)) > 0.2)
  fits
}

write_json(get(arguments[1])(), arguments[2], digits = 12, auto_unbox = TRUE)

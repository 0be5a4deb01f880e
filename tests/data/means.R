# Marginal means by emmeans, and variances by level from nlme, as JSON for tests/r_means.py. A tenth
# of each table's responses are missing.
#
#   Rscript means.R seeded means.json    small simulated data, which the tests use
#   Rscript means.R datasets out.json    the packages' own data sets
suppressMessages({library(lmerTest); library(nlme); library(emmeans); library(splines); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
emm_options(lmer.df = "satterthwaite", cov.keep = character(0), msg.interaction = FALSE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e5))

# Factors become text, so that both sides sort their levels alike.
with_gaps <- function(data, formula) {
  data <- as.data.frame(lapply(data, function(x) if (is.factor(x)) paste0("L", x) else x))
  data[runif(nrow(data)) < 0.1, all.vars(as.formula(formula))[1]] <- NA
  data
}

tables <- function(fit, used, factor, by, at, ...) {
  grid <- emmeans(fit, factor, by, at = at, data = used, nesting = NULL, ...)
  numbers <- function(table, names) unname(data.matrix(as.data.frame(table)[names]))
  compared <- function(method, adjust) {
    found <- summary(contrast(grid, method, adjust = adjust), infer = TRUE)
    if (adjust == "tukey" && anyNA(found$df)) {  # emmeans then rounds the others' df to whole numbers
      count <- ave(!is.na(found$df), if (is.null(by)) rep(1, nrow(found)) else found[[by]], FUN = sum)
      found$p.value <- ptukey(sqrt(2) * abs(found$t.ratio), (1 + sqrt(1 + 8 * count)) / 2, found$df, lower.tail = FALSE)
    }
    numbers(found, c("estimate", "SE", "df", "t.ratio", "p.value", "lower.CL", "upper.CL"))
  }
  list(
    factor = factor, by = by, at = at, means = numbers(summary(grid), c("emmean", "SE", "df", "lower.CL", "upper.CL")),
    holm = compared("revpairwise", "holm"), tukey = compared("revpairwise", "tukey"), first = compared("trt.vs.ctrl1", "holm")
  )
}

by_lmer <- function(formula, data, factor, by = NULL, at = NULL, reml = TRUE) {
  data <- with_gaps(data, formula)
  used <- !is.na(data[[all.vars(as.formula(formula))[1]]])
  # The whole table goes in, since a spline takes its knots from rows that are then dropped too.
  fit <- suppressMessages(if (grepl("|", formula, fixed = TRUE)) {
    do.call(lmer, list(as.formula(formula), data, REML = reml, control = tight))
  } else lm(as.formula(formula), data))
  c(list(formula = formula, table = as.list(data), reml = reml, residuals = unname(residuals(fit))), tables(fit, data[used, ], factor, by, at))
}

# emmeans only approximates the degrees of freedom of these, so they are not compared.
by_nlme <- function(formula, data, factor, variance_by, group = NULL, serial = FALSE, random = !is.null(group), opt = "optim") {
  if (serial) data$step <- ave(seq_len(nrow(data)), data[[group]], FUN = seq_along)
  data <- with_gaps(data, formula)
  used <- data[!is.na(data[[all.vars(as.formula(formula))[1]]]), ]
  for (name in names(used)) if (is.character(used[[name]])) used[[name]] <- base::factor(used[[name]])
  run <- function(method, unequal) {
    options <- list(as.formula(formula), used, method = method)
    if (unequal) options$weights <- varIdent(form = as.formula(paste("~ 1 |", variance_by)))
    if (serial) options$correlation <- corAR1(form = as.formula(paste("~ step |", group)))
    if (!random) return(do.call(gls, c(options, list(control = glsControl(opt = opt, tolerance = 1e-12, msTol = 1e-15, msMaxIter = 500)))))
    options$random <- as.formula(paste("~ 1 |", group))
    do.call(lme, c(options, list(control = lmeControl(opt = "optim", msTol = 1e-15, tolerance = 1e-12, msMaxIter = 500, niterEM = 0))))
  }
  fit <- run("REML", TRUE)
  ratios <- coef(fit$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)
  compared <- anova(run("ML", FALSE), run("ML", TRUE))
  c(list(
    formula = paste(formula, if (random) paste("+ (1 |", group, ")")), table = as.list(data), reml = TRUE,
    variance_by = variance_by, series = if (serial) group, residuals = as.numeric(residuals(fit)),
    variances = unname(c(if (random) getVarCov(fit)[1], (fit$sigma * ratios[sort(names(ratios))])^2)),
    comparison = c(compared$AIC[2], compared$L.Ratio[2], diff(compared$df))
  ), tables(fit, used, factor, NULL, NULL, mode = if (random) "containment" else "df.error"))
}

seeded <- function() {
  set.seed(5)
  n <- 96
  d <- data.frame(plot = gl(12, 8), dose = factor(sample(3, n, TRUE)), x = round(runif(n, 0, 10), 2), z = round(rnorm(n), 2))
  d$arm <- factor(as.integer(d$plot) %% 3)
  d$y <- round(sin(d$x) + as.integer(d$dose) * as.integer(d$arm) / 2 + rnorm(12)[d$plot] + rnorm(n) * as.integer(d$dose), 2)
  list(
    split_plot = by_lmer("y ~ arm * dose + x + (1 | plot)", d, "arm", "dose"),
    empty_cell = by_lmer("y ~ arm * dose + (1 | plot)", d[d$dose != 3 | d$arm != 1, ], "arm", "dose", reml = FALSE),
    spline = by_lmer("y ~ arm + bs(x, df = 4) + offset(z)", d, "x", at = list(x = c(2, 4, 8))),
    by_level = by_nlme("y ~ arm + x", d, "arm", "dose"),
    beside_an_intercept = by_nlme("y ~ arm + x", d, "arm", "dose", "plot"),
    beside_a_series = by_nlme("y ~ arm + x", d, "arm", "dose", "plot", TRUE, FALSE)
  )
}

datasets <- function() {
  set.seed(6)
  list(
    Oats = by_lmer("yield ~ Variety * factor(nitro) + (1 | Block/Variety)", Oats, "Variety", "nitro"),
    `Oats, ML` = by_lmer("yield ~ Variety + nitro + (1 | Block/Variety)", Oats, "Variety", reml = FALSE),
    cake = by_lmer("angle ~ recipe * temperature + (1 | recipe:replicate)", cake, "temperature"),
    sleepstudy = by_lmer("Reaction ~ bs(Days, df = 4) + (Days | Subject)", sleepstudy, "Days", at = list(Days = c(1, 4.5, 8))),
    nutrition = by_lmer("gain ~ age + group * race", nutrition, "group", "race"),
    `Machines, an empty cell` = by_lmer("score ~ Machine * Worker", subset(Machines, Machine != "B" | Worker != 2), "Machine"),
    pigs = by_lmer("log(conc) ~ source + factor(percent)", pigs, "source"),
    fiber = by_lmer("strength ~ machine * diameter", fiber, "machine", "diameter", list(diameter = c(20, 28))),
    Orthodont = by_nlme("distance ~ age * Sex", Orthodont, "Sex", "Sex", "Subject"),
    Machines = by_nlme("score ~ Machine", Machines, "Machine", "Machine", "Worker"),
    warpbreaks = by_nlme("breaks ~ wool * tension", warpbreaks, "tension", "tension"),
    `Orthodont, a series` = by_nlme("distance ~ age + Sex", Orthodont, "Sex", "Sex", "Subject", TRUE, FALSE, "nlminb")
  )
}

write_json(suppressMessages(get(arguments[1])()), arguments[2], digits = I(10), auto_unbox = TRUE, na = "null", null = "null")

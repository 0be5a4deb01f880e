# What lm, lme4 and lmerTest make of each formula, for tests/formulas. Nothing is fitted but by least
# squares. A subspace is recorded as its dimension and the projection of one fixed vector onto it,
# which no coding changes.
#
#   Rscript formula_sweep.R given.json found.json
suppressMessages({library(lmerTest); library(splines); library(emmeans); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
given <- fromJSON(arguments[1], simplifyDataFrame = TRUE)
shift <- function(x) c(NA, head(x, -1))
lenient <- lmerControl(
  check.nobs.vs.nRE = "ignore", check.nobs.vs.nlev = "ignore", check.rankX = "ignore", check.scaleX = "ignore"
)

# Sums of squares are enough to compare projections, and take far less room.
span <- function(M, rows) {
  M <- as.matrix(M)
  if (!ncol(M)) return(c(0, 0))
  factor <- qr(M, tol = 1e-9)
  c(factor$rank, sum(qr.fitted(factor, cos(rows^2))^2))
}

answer <- function(text, data) {
  formula <- as.formula(text)
  is_mixed <- grepl("|", text, fixed = TRUE)
  if (is_mixed) {
    parts <- lFormula(formula, data, control = lenient)
    frame <- parts$fr
    fixed <- terms(reformulas::nobars(formula))
    X <- model.matrix(fixed, frame)
  } else {
    frame <- model.frame(formula, data, drop.unused.levels = TRUE)
    fixed <- terms(frame)
    X <- model.matrix(fixed, frame)
  }
  rows <- as.integer(rownames(frame))
  offset <- if (is.null(model.offset(frame))) 0 else as.vector(model.offset(frame))
  y <- as.vector(model.response(frame)) - offset
  found <- list(rows = I(rows), y = sum(y * cos(rows)), X = span(X, rows))
  if (is_mixed) found$Z <- unname(lapply(parts$reTrms$Ztlist, function(Zt) span(Matrix::t(Zt), rows)))
  if (!ncol(X)) return(found)

  # A hypothesis is recorded as the span of the fitted values that it sets to zero.
  factor <- qr(X, tol = 1e-9)
  kept <- sort(factor$pivot[seq_len(factor$rank)])
  if (length(attr(fixed, "term.labels"))) found$hypotheses <- tryCatch({
    model <- list(terms = fixed, model = frame, x = structure(X[, kept, drop = FALSE], assign = attr(X, "assign")[kept]))
    class(model) <- "lm"
    contrasts <- lmerTest:::get_contrasts_type3(model)
    dual <- X[, kept, drop = FALSE] %*% chol2inv(qr.R(qr(X[, kept, drop = FALSE], tol = 1e-12)))
    unname(lapply(contrasts, function(L) span(dual %*% t(L), rows)))
  }, error = function(e) NULL)

  # Where a margin is left out, as in a / b, lmerTest's tests depend on the reference level.
  # Those of contrasts that sum to zero do not. They are the same tests if no column is aliased.
  codes <- attr(fixed, "factors")
  is_factor <- vapply(rownames(codes), function(name) !is.numeric(frame[[name]]), TRUE)
  used <- if (length(codes)) names(which(is_factor & rowSums(codes) > 0))
  if (length(used)) {
    indicators <- lapply(frame[used], function(f) contrasts(if (is.character(f)) base::factor(f) else f, contrasts = FALSE))
    found$is_incomplete <- qr(model.matrix(fixed, frame, contrasts.arg = indicators), tol = 1e-9)$rank > factor$rank
  }
  if (length(used) && any(codes == 2)) {
    found$hypotheses <- NULL
    S <- model.matrix(fixed, frame, contrasts.arg = sapply(used, function(name) "contr.sum", simplify = FALSE))
    has_margin <- function(term) any(colSums((codes > 0) != (term == 2 | (term > 0 & !is_factor))) == 0)
    within <- apply(codes, 2, function(term) all(term[is_factor] < 2) || (any(term[is_factor] == 1) && has_margin(term)))
    if (factor$rank == ncol(S) && attr(fixed, "intercept") && all(within)) {
      dual <- S %*% chol2inv(qr.R(qr(S, tol = 1e-12)))
      found$hypotheses <- lapply(seq_len(ncol(codes)), function(j) span(dual[, attr(S, "assign") == j], rows))
    }
  }

  # With nearly dependent columns, rounding errors would decide the comparison.
  if (kappa(scale(X[, kept, drop = FALSE], center = FALSE), exact = TRUE) > 1e5) found$hypotheses <- NULL

  # The new rows are some of the used ones, so that each transform must remember the whole table.
  if (!is_mixed && !grepl("shift|mean|(\\(|, | )scale\\(", sub(".*~", "", text))) {
    found$predictions <- I(unname(predict(lm(formula, data), data[rows[1:4], ])))
  }
  # emmeans holds a number inside a comparison at its mean, and weighs a bin by its distinct numbers.
  right <- sub(".*~", "", text)
  if (!grepl("shift|mean|(\\(|, | )scale\\(|cut|%in% c|>=|I\\(.*>|'up'|is.na|rowSums", right)) {
    data$y0 <- replace(rep(NA, nrow(data)), rows, y + offset)
    model <- lm(update(formula(fixed), y0 ~ .), data)
    grid <- ref_grid(model, data = data[rows, ], nesting = NULL, cov.keep = character(0), params = "c")
    by <- intersect(c("f", "h"), names(grid@levels))
    found$means <- I(summary(emmeans(grid, if (length(by)) rev(by) else ~1))$emmean)
  }
  found$fitted <- I(unname(qr.fitted(factor, y) + offset)[1:4])
  found
}

found <- Map(function(text, number) {
  data <- as.data.frame(given$tables[[number]])
  suppressWarnings(suppressMessages(answer(text, data)))
}, given$problems$formula, given$problems$table, USE.NAMES = FALSE)
write_json(found, arguments[2], digits = I(11), auto_unbox = TRUE, na = "null", null = "null")

# Writes cox_curves.json. Run from the project's root: Rscript tests/data/cox_curves.R
library(survival)
women <- read.csv("datasets/rotterdam.csv")
# Whole months tie many deaths.
women <- transform(women, month = ceiling(dtime / 30), w = 1 + pid %% 4 / 3, start = pid %% 3 * 5)
women <- transform(women, start = start * (start < month))
exact <- coxph.control(eps = 1e-12, toler.chol = 1e-14)
terms <- ~ . + age + nodes + pgr + hormon
strata <- update(Surv(month, death) ~ strata(size), terms)
fits <- list(
  days = coxph(update(Surv(dtime, death) ~ strata(size), terms), women, control = exact),
  efron = coxph(strata, women, control = exact),
  breslow = coxph(strata, women, ties = "breslow", control = exact),
  entry = coxph(update(Surv(start, month, death) ~ strata(size), terms), women, control = exact),
  factor = coxph(Surv(month, death) ~ size + age + hormon, women, control = exact),
  weights = coxph(strata, women, weights = w, control = exact),
  weights_breslow = coxph(strata, women, weights = w, ties = "breslow", control = exact)
)
values <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  times <- c(24, 60, 120) * if (name == "days") 30 else 1
  one <- summary(survfit(fit, women[2, ], conf.type = "log-log"), times)
  # survfit takes many minutes over all the rows, so their curves are made from its baselines.
  base <- basehaz(fit, centered = FALSE)
  strata <- if (is.null(base$strata)) rep("all", nrow(women)) else women$size
  if (is.null(base$strata)) base$strata <- "all"
  arms <- lapply(0:1, function(arm) {
    risk <- exp(drop(model.matrix(fit, transform(women, hormon = arm)) %*% coef(fit)))
    curves <- lapply(unique(strata), function(own) {
      steps <- subset(base, sub("size=", "", strata) == own)
      hazard <- stepfun(steps$time, c(0, steps$hazard))(0:times[3])
      sapply(hazard, function(h) sum(exp(-h * risk[strata == own])))
    })
    Reduce(`+`, curves) / nrow(women)
  })
  list(
    params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))),
    martingale = unname(head(resid(fit), 6)), zph = unname(cox.zph(fit)$table), times = times,
    one = cbind(one$surv, one$std.err, one$lower, one$upper),
    survival = lapply(arms, function(curve) curve[times + 1]),
    rmst = sapply(arms, function(curve) sum(head(curve, -1)))
  )
})
names(values) <- names(fits)
jsonlite::write_json(values, "tests/data/cox_curves.json", digits = 10, pretty = TRUE)

# Writes cox.json. Run from the project's root: Rscript tests/data/cox.R
library(survival)
cgd <- read.csv("datasets/cgd.csv")
# Whole months tie many failures.
cgd <- transform(cgd, from = start %/% 30, to = stop %/% 30, w = 1 + nchar(center) %% 3 / 2)
months <- subset(cgd, to > from)
exact <- coxph.control(eps = 1e-12, toler.chol = 1e-14)
fits <- list(
  entry = coxph(Surv(start, stop, infection) ~ treated + age + strata(center), cgd, control = exact),
  ties = coxph(Surv(to, infection) ~ treated + age + strata(center), months, control = exact),
  offset = coxph(Surv(from, to, infection) ~ treated + offset(age / 50) + strata(center), months,
                 control = exact),
  subjects = coxph(Surv(from, to, infection) ~ treated + age + strata(center), months,
                   cluster = id, control = exact),
  weights = coxph(Surv(from, to, infection) ~ treated + age + strata(center), months,
                  weights = w, cluster = center, control = exact)
)
values <- lapply(fits, function(fit) list(
  params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), llf = fit$loglik[2],
  aic = AIC(fit), martingale = unname(head(resid(fit), 12))
))
jsonlite::write_json(values, "tests/data/cox.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)

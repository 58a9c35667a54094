# Writes ml_fits.json. Run from the project's root: Rscript tests/data/ml_fits.R
library(survival)
library(flexsurv)
exact <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
read <- function(name) read.csv(paste0("datasets/", name, ".csv"))
part <- function(fit, names, llf = as.numeric(logLik(fit))) list(
  params = unname(coef(fit)[names]), bse = unname(sqrt(diag(vcov(fit)))[names]), llf = llf
)
values <- list()

# A few wide strata, since flexsurv's search is rough with many dummies.
women <- transform(subset(read("rotterdam"), pid <= 900), start = pid %% 3 * 100)
women <- transform(women, start = start * (start < dtime), age = age / 10, nodes = nodes / 10)
search <- list(reltol = 1e-15, maxit = 2000)
for (name in c("spline", "spline_entry")) {
  times <- if (name == "spline") with(women, Surv(dtime, death)) else with(women, Surv(start, dtime, death))
  fit <- flexsurvspline(times ~ age + nodes + size, data = women, k = 3, control = search)
  values[[name]] <- c(part(fit, c("age", "nodes")), list(
    survival = summary(fit, women[2, ], t = c(500, 3000), ci = FALSE)[[1]]$est,
    hazard = summary(fit, women[2, ], t = c(500, 3000), type = "hazard", ci = FALSE)[[1]]$est,
    median = summary(fit, women[2, ], type = "median", ci = FALSE)[[1]]$est
  ))
}

signs <- transform(read("liver_signs"), lower = ifelse(last_without > 0, last_without, NA))
# Some failures are made exact.
signs$lower <- with(signs, ifelse(patient %% 7 == 0 & !is.na(first_with), first_with, lower))
terms <- c("signlarge liver", "signspider veins")
bounds <- with(signs, Surv(lower, first_with, type = "interval2"))
for (law in c("weibull", "loglogistic", "lognormal")) {
  fit <- survreg(bounds ~ sign + factor(patient %% 20), signs, dist = law, control = exact)
  values[[law]] <- c(part(fit, terms), scale = fit$scale)
}
middles <- with(signs, log((ifelse(is.na(lower), 0, lower) + first_with) / 2))
knots <- quantile(middles, 0:2 / 2, na.rm = TRUE)
fit <- flexsurvspline(bounds ~ sign + factor(patient %% 3), data = signs, knots = knots[2],
                      bknots = knots[-2], control = search)
values$spline_intervals <- part(fit, terms)

firms <- subset(read("job_training"), !is.na(hours))
for (top in c(Inf, 40)) {
  own <- transform(firms, hours = pmin(hours, top))
  own <- subset(own, ave(hours, firm, FUN = max) > 0 & ave(hours, firm, FUN = min) < top)
  seen <- with(own, Surv(ifelse(hours > 0, hours, NA), ifelse(hours < top, hours, NA), type = "interval2"))
  fit <- survreg(seen ~ grant + factor(firm), own, dist = "gaussian", control = exact)
  values[[paste0("tobit_", top)]] <- c(part(fit, "grant"), scale = fit$scale)
}

buyers <- subset(read("crackers"), household <= 30)
fit <- nnet::multinom(brand ~ I(price_nabisco / 100) + factor(household), buyers, trace = FALSE,
                      maxit = 20000, reltol = 1e-16, abstol = 0)
values$multinomial <- list(params = unname(coef(fit)[, 2]), llf = as.numeric(logLik(fit)))
jsonlite::write_json(values, "tests/data/ml_fits.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)

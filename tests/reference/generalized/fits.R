# Simulates a three-treatment trial with missed visits, and fits it with geepack, clubSandwich, survival and MASS.
# Run from this directory: Rscript fits.R. It writes simulated.csv and fits.json.
suppressMessages({library(geepack); library(clubSandwich); library(survival); library(MASS); library(jsonlite)})
set.seed(41)
patients <- 12; periods <- 36
d <- data.frame(patient = rep(1:patients, each = periods), period = rep(1:periods, patients))
d$trt <- factor(c(replicate(patients, sample(rep(c("A", "B", "C"), periods / 3)))))
d$dose <- round(rnorm(nrow(d)), 2)
serial <- function() pnorm(c(replicate(patients, arima.sim(list(ar = 0.5), periods, sd = sqrt(0.75)))))
eta <- rnorm(patients, sd = 0.4)[d$patient] + c(0, 0.5, -0.3)[d$trt] + 0.3 * d$dose
d$binomial <- as.integer(serial() < plogis(0.3 + eta))
d$gamma <- round(qgamma(serial(), 2, scale = exp(1 + eta)), 3)
d$poisson <- qpois(serial(), exp(0.5 + eta))
d$gaussian <- round(eta + qnorm(serial()), 3)
d$y <- d$binomial * d$gamma
d[runif(nrow(d)) < 0.2 | (d$patient == 3 & d$period > 9), 5:9] <- NA
write.csv(d, "simulated.csv", row.names = FALSE, quote = FALSE, na = "")
d <- na.omit(d)

families <- list(binomial = binomial(), gamma = Gamma("log"), poisson = poisson(), gaussian = gaussian())
both <- c("trtB", "trtC")
gee <- cr2 <- list()
for (family in names(families)) {
  model <- reformulate(c("trt", "dose"), family)
  for (corr in c("independence", "exchangeable", "ar1")) {
    fit <- geeglm(model, families[[family]], d, id = patient, waves = period, corstr = corr,
                  control = geese.control(epsilon = 1e-11, maxit = 200))
    gee[[length(gee) + 1]] <- list(family = family, corr = corr, params = unname(coef(fit)),
                                   bse = unname(sqrt(diag(vcov(fit)))), rho = sum(fit$geese$alpha))
  }
  fit <- glm(model, families[[family]], d, control = list(epsilon = 1e-15, maxit = 200))
  table <- coef_test(fit, "CR2", cluster = d$patient)
  joint <- Wald_test(fit, constrain_zero(both), "CR2", cluster = d$patient, test = "HTZ")
  cr2[[family]] <- list(bse = table$SE, df = table$df_Satt, joint = c(joint$Fstat, joint$df_denom, joint$p_val),
                        cr3 = unname(sqrt(diag(as.matrix(vcovCR(fit, d$patient, "CR3"))))))
}

fit <- clogit(binomial ~ trt + dose + strata(patient), d, method = "exact", control = coxph.control(eps = 1e-11))
conditional <- list(params = unname(coef(fit)), cov = unname(vcov(fit)), llf = fit$loglik[2])

powers <- seq(-1, 1, by = 0.0005)
box_cox <- lapply(c(0.01, 1), function(k) {
  d$shifted <- d$y + k
  height <- boxcox(shifted ~ trt + factor(patient), data = d, lambda = powers, plotit = FALSE)$y
  inside <- range(powers[height > max(height) - qchisq(0.95, 1) / 2])
  logged <- lm(log(shifted) ~ trt + factor(patient), d)
  list(k = k, power = powers[which.max(height)], lower = inside[1], upper = inside[2],
       gain = max(height) - height[which.min(abs(powers))], loglik_log = c(logLik(logged)) - sum(log(d$shifted)),
       contrast = unname(coef(summary(logged))["trtB", c(1, 2, 4)]))
})

versions <- sapply(c("base", "geepack", "clubSandwich", "survival", "MASS"), function(p) format(packageVersion(p)))
write_json(list(versions = as.list(versions), gee = gee, cr2 = cr2, conditional = conditional, box_cox = box_cox),
           "fits.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)

# Prints the CPU seconds that TMB takes: to compile and fit the 5 trees, and then to fit 5,000.
cpu <- function() sum(proc.time()[-3])
fit <- function(copies) {
  data <- list(
    tree = rep(0:(5 * copies - 1), each = 7),
    age = rep(Orange$age, copies),
    girth = rep(Orange$circumference, copies)
  )
  start <- list(A = 200, m = 700, s = 350, log_sd = log(20), log_sigma = log(10), u = rep(0, 5 * copies))
  model <- TMB::MakeADFun(data, start, random = "u", DLL = "orange", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  stopifnot(abs(best$objective / copies - 131.5718851) < 1e-4, TMB::sdreport(model)$pdHess)
}
invisible(loadNamespace("TMB"))
began <- cpu()
invisible(TMB::compile("orange.cpp"))
dyn.load(TMB::dynlib("orange"))
fit(1)
first <- cpu() - began
many <- min(replicate(2, { began <- cpu(); fit(1000); cpu() - began }))
cat("\n", first, many, as.character(packageVersion("TMB")), "\n")

# The transformation model P(y <= t | x) = G(h(t) - x'b) for outcomes known to lie in (left, right], in plain R.
# It shares no shortcut with the package: h may jump at every right end, not only in Turnbull's intervals; a
# general-purpose optimiser finds the maximum; and the information is a dense matrix of finite differences.

LINKS <- list(
  logit = list(G = plogis, g = dlogis),
  probit = list(G = pnorm, g = dnorm),
  cloglog = list(G = function(u) -expm1(-exp(u)), g = function(u) exp(u - exp(u))),
  loglog = list(G = function(u) exp(-exp(-u)), g = function(u) exp(-u - exp(-u)))
)

plain_fit <- function(left, right, x, link) {
  G <- LINKS[[link]]$G
  g <- function(u) ifelse(is.finite(u), LINKS[[link]]$g(u), 0)
  x <- scale(x)
  support <- sort(unique(right[right <= max(left)]))  # Beyond the last left end, G(h) is 1
  K <- length(support)
  slopes <- K + seq_len(ncol(x))

  # The parameters are the first value of h, its later jumps, and the slopes. Both ends are linear in them.
  design <- function(t) cbind(outer(t, support, ">="), -x)
  A <- design(right)
  B <- design(left)
  ends <- function(par) list(a = ifelse(right > max(left), Inf, A %*% par),
                             b = ifelse(left < support[1], -Inf, B %*% par))
  loss <- function(par) with(ends(par), -sum(log(pmax(G(a) - G(b), 0))))
  gradient <- function(par) with(ends(par), -colSums((g(a) * A - g(b) * B) / (G(a) - G(b))))
  hessian <- function(par, free) {
    H <- sapply(which(free), function(j) {
      step <- replace(0 * par, j, 1e-6)
      (gradient(par + step) - gradient(par - step))[free] / 2e-6
    })
    (H + t(H)) / 2
  }

  lower <- c(-Inf, rep(0, K - 1), rep(-Inf, ncol(x)))
  par <- nlminb(c(-1.5, rep(2.5 / K, K - 1), rep(0, ncol(x))), loss, gradient, lower = lower,
                control = list(iter.max = 1e4, eval.max = 1e4, rel.tol = 1e-14))$par
  free <- par > lower + 1e-7
  par[!free] <- 0
  for (i in 1:4) par[free] <- par[free] - solve(hessian(par, free), gradient(par)[free])

  # The loss is convex, so these conditions prove that this is the maximum.
  stopifnot(all(par >= lower), max(abs(gradient(par)[free])) < 1e-7, all(gradient(par)[!free] > -1e-7))
  variance <- tail(diag(solve(hessian(par, free))), ncol(x))  # Jumps of zero are held there
  list(coef = par[slopes] / attr(x, "scaled:scale"), se = sqrt(variance) / attr(x, "scaled:scale"),
       loglik = -loss(par))
}

// The orange trees of random_effects.py, for TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(tree);
  DATA_VECTOR(age);
  DATA_VECTOR(girth);
  PARAMETER(A);
  PARAMETER(m);
  PARAMETER(s);
  PARAMETER(log_sd);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(u);
  Type loss = -sum(dnorm(u, Type(0), exp(log_sd), true));
  for (int i = 0; i < girth.size(); i++) {
    Type mean = (A + u(tree(i))) / (1 + exp(-(age(i) - m) / s));
    loss -= dnorm(girth(i), mean, exp(log_sigma), true);
  }
  return loss;
}

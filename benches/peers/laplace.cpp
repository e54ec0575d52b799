// A static Matern field and an independent one for each step, as sdmTMB has them.
#include <TMB.hpp>

template <class Type>
struct elements {
  Eigen::SparseMatrix<Type> projector, mass, stiffness, squared;
  explicit elements(SEXP list) {
    projector = tmbutils::asSparseMatrix<Type>(getListElement(list, "projector"));
    mass = tmbutils::asSparseMatrix<Type>(getListElement(list, "mass"));
    stiffness = tmbutils::asSparseMatrix<Type>(getListElement(list, "stiffness"));
    squared = tmbutils::asSparseMatrix<Type>(getListElement(list, "squared"));
  }
};

// Adds to each row its own column of a field.
template <class Type>
void add_field(vector<Type>& eta, const elements<Type>& mesh, const matrix<Type>& columns, vector<int> column) {
  for (int node = 0; node < mesh.projector.outerSize(); node++)
    for (typename Eigen::SparseMatrix<Type>::InnerIterator entry(mesh.projector, node); entry; ++entry)
      eta(entry.row()) += entry.value() * columns(node, column(entry.row()));
}

template <class Type>
Type field_cost(const elements<Type>& mesh, Type range, Type sd, matrix<Type> columns) {
  // Q = (kappa^4 M + 2 kappa^2 G + G M^-1 G) / (4 pi kappa^2 sd^2).
  Type kappa2 = 8 / (range * range);
  Eigen::SparseMatrix<Type> precision = kappa2 * kappa2 * mesh.mass + 2 * kappa2 * mesh.stiffness + mesh.squared;
  density::SCALE_t<density::GMRF_t<Type>> law = density::SCALE(density::GMRF(precision), sqrt(4 * M_PI * kappa2) * sd);
  Type cost = 0;
  for (int k = 0; k < columns.cols(); k++) cost += law(vector<Type>(columns.col(k)));
  return cost;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(offset);
  DATA_MATRIX(design);
  DATA_IVECTOR(step);
  DATA_STRING(response);
  DATA_STRUCT(of_fields, elements);
  DATA_STRUCT(of_map, elements);
  PARAMETER_VECTOR(coefficients);
  // The logarithms of range, sd, static.range, static.sd and dispersion, and the logit of power - 1.
  PARAMETER_VECTOR(theta);
  PARAMETER_MATRIX(map);
  PARAMETER_MATRIX(fields);

  Type cost = field_cost(of_fields, exp(theta(0)), exp(theta(1)), fields) +
              field_cost(of_map, exp(theta(2)), exp(theta(3)), map);
  vector<Type> eta = offset + design * coefficients;
  add_field(eta, of_fields, fields, step);
  add_field(eta, of_map, map, vector<int>(0 * step));
  for (int row = 0; row < y.size(); row++) {
    if (response == "binomial")
      cost -= dbinom_robust(y(row), Type(1), eta(row), true);
    else if (response == "tweedie")
      cost -= dtweedie(y(row), exp(eta(row)), exp(theta(4)), 1 + invlogit(theta(5)), true);
    else
      cost -= dnbinom_robust(y(row), eta(row), 2 * eta(row) - theta(4), true);
  }
  return cost;
}

// Eigen's fixed-size exponential of each page, on all cores, for the macros SCALAR and ORDER.
#include <complex>
#include <unsupported/Eigen/MatrixFunctions>

// A row-major page is read as its transpose, and so is the result.
extern "C" void exponentials(const SCALAR* a, SCALAR* out, long pages) {
  using Page = Eigen::Matrix<SCALAR, ORDER, ORDER>;
#pragma omp parallel for schedule(dynamic, 64)
  for (long i = 0; i < pages; ++i) {
    const Page page = Eigen::Map<const Page>(a + i * ORDER * ORDER);
    const Page result = page.exp();
    Eigen::Map<Page>(out + i * ORDER * ORDER) = result;
  }
}

static inline double ke_square(double a) { return a * a; }

static inline double ke_sign(double a) { return a > 0 ? 1.0 : a < 0 ? -1.0 : a; }

/* As in NumPy, and unlike fmax, NaN wins. */
static inline double ke_maximum(double a, double b) { return a > b || isnan(a) ? a : b; }

/* As in NumPy, and unlike fmin, NaN wins. */
static inline double ke_minimum(double a, double b) { return a < b || isnan(a) ? a : b; }

/* libm's lgamma writes to a global variable. Past 100 this is Stirling's series. */
static inline double ke_lgamma(double a)
{
    const double pi = 3.141592653589793, b = a < 0 ? 1 - a : a;
    if (a <= 0 && a == floor(a)) return INFINITY;
    if (b < 100) return log(fabs(tgamma(a)));
    const double series = (b - 0.5) * (log(b) - 1) + 0.4189385332046727 + (1 - 1 / (30 * b * b)) / (12 * b);
    return a < 0 ? log(pi / fabs(sin(pi * fmod(a, 1.0)))) - series : series;
}

static inline double ke_dot(const double *a, const double *b, int n)
{
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* out = a b, where a is rows x inner and b is inner x columns. */
static inline void ke_matmul(double *out, const double *a, const double *b, int rows, int inner, int columns)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            double sum = 0;
            for (int k = 0; k < inner; k++) sum += a[inner * i + k] * b[columns * k + j];
            out[columns * i + j] = sum;
        }
}

/* out = a b', where a is rows x inner and b is columns x inner. */
static inline void ke_matmul_t(double *out, const double *a, const double *b, int rows, int inner, int columns)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) out[columns * i + j] = ke_dot(a + inner * i, b + inner * j, inner);
}

/* out = a', where a is rows x columns. */
static inline void ke_transpose(double *out, const double *a, int rows, int columns)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) out[rows * j + i] = a[columns * i + j];
}

static inline void ke_identity(double *out, int rows, int columns)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) out[columns * i + j] = i == j;
}

/* Of two vectors whose elements lie `stride` apart, such as two rows or two columns. */
static inline void ke_swap(double *a, double *b, int n, int stride)
{
    for (int i = 0; i < n * stride; i += stride) {
        const double kept = a[i];
        a[i] = b[i];
        b[i] = kept;
    }
}

/* Gaussian elimination with partial pivoting, of a (n x n) and with it of b (n x columns), in place.
 * Gives the sign of the permutation, or 0 if a is singular. */
static inline int ke_eliminate(double *a, double *b, int n, int columns)
{
    int sign = 1;
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(a[n * i + k]) > fabs(a[n * pivot + k])) pivot = i;
        if (a[n * pivot + k] == 0) return 0;
        if (pivot != k) {
            ke_swap(a + n * k, a + n * pivot, n, 1);
            ke_swap(b + columns * k, b + columns * pivot, columns, 1);
            sign = -sign;
        }
        for (int i = k + 1; i < n; i++) {
            const double factor = a[n * i + k] * (1 / a[n * k + k]);
            for (int j = k + 1; j < n; j++) a[n * i + j] -= factor * a[n * k + j];
            for (int j = 0; j < columns; j++) b[columns * i + j] -= factor * b[columns * k + j];
        }
    }
    return sign;
}

/* Solves a out = b, where a is n x n and b is n x columns; out may be b. Gives 1 if a is singular. */
static inline int ke_solve(double *out, const double *a, const double *b, int n, int columns)
{
    double upper[KE_WORK];
    memcpy(upper, a, sizeof(double) * (size_t)(n * n));
    memmove(out, b, sizeof(double) * (size_t)(n * columns));
    if (!ke_eliminate(upper, out, n, columns)) return 1;
    for (int i = n - 1; i >= 0; i--)
        for (int j = 0; j < columns; j++) {
            double rest = out[columns * i + j];
            for (int k = i + 1; k < n; k++) rest -= upper[n * i + k] * out[columns * k + j];
            out[columns * i + j] = rest * (1 / upper[n * i + i]);
        }
    return 0;
}

/* Gives 1 if a is singular. */
static inline int ke_invert(double *out, const double *a, int n)
{
    ke_identity(out, n, n);
    return ke_solve(out, a, out, n, n);
}

static inline double ke_det(const double *a, int n)
{
    double upper[KE_WORK];
    memcpy(upper, a, sizeof(double) * (size_t)(n * n));
    double product = ke_eliminate(upper, upper, n, 0);
    for (int i = 0; i < n && product != 0; i++) product *= upper[n * i + i];
    return product;
}

/* a = L L'. Gives 1 if a is not positive definite. */
static inline int ke_cholesky(double *L, const double *a, int n)
{
    memset(L, 0, sizeof(double) * (size_t)(n * n));
    for (int j = 0; j < n; j++) {
        const double pivot = a[n * j + j] - ke_dot(L + n * j, L + n * j, j);
        if (!(pivot > 0)) return 1;
        L[n * j + j] = sqrt(pivot);
        for (int i = j + 1; i < n; i++)
            L[n * i + j] = (a[n * i + j] - ke_dot(L + n * i, L + n * j, j)) * (1 / L[n * j + j]);
    }
    return 0;
}

/* A copy without inf and NaN. A branch that is not taken may hold them, and an iteration would not settle. */
static inline void ke_tame(double *out, const double *a, int count)
{
    for (int i = 0; i < count; i++) out[i] = isfinite(a[i]) ? a[i] : 0.0;
}

/* The matrix exponential: the Taylor series of a / 2^k, squared k times. */
static inline void ke_expm(double *out, const double *a, int n)
{
    double scaled[KE_WORK] = {0}, product[KE_WORK] = {0};
    int halvings = 0;
    ke_tame(scaled, a, n * n);
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < n; j++) sum += fabs(scaled[n * i + j]);
        while (ldexp(1.0, halvings) < sum) halvings++;
    }
    for (int i = 0; i < n * n; i++) scaled[i] = ldexp(scaled[i], -halvings);
    ke_identity(out, n, n);
    for (int k = 18; k > 0; k--) {
        ke_matmul(product, scaled, out, n, n, n);
        for (int i = 0; i < n * n; i++) out[i] = (i / n == i % n) + product[i] / k;
    }
    for (; halvings > 0; halvings--) {
        ke_matmul(product, out, out, n, n, n);
        memcpy(out, product, sizeof(double) * (size_t)(n * n));
    }
}

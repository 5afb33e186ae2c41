/* The decompositions below take the steps that LAPACK takes, so that their vectors get the signs that NumPy gives.
 * This makes the reflection I - tau u u' that leaves only the first element of v, and gives tau.
 * That element stays in v[0]. The rest of v then holds the rest of u, whose first element is 1. */
static inline double ke_householder(double *v, int n, int stride)
{
    double rest = 0;
    for (int i = 1; i < n; i++) rest = hypot(rest, v[stride * i]);
    if (rest == 0) return 0;
    const double first = v[0];
    v[0] = -copysign(hypot(first, rest), first);
    for (int i = 1; i < n; i++) v[stride * i] *= 1 / (first - v[0]);
    return (v[0] - first) / v[0];
}

/* Applies such a reflection to `count` vectors. Element i of vector j is a[along * i + across * j]. */
static inline void ke_reflect(double *a, int along, int across, int count, const double *u, int n, int stride,
                              double tau)
{
    for (int j = 0; j < count; j++) {
        double *vector = a + across * j, share = vector[0];
        for (int i = 1; i < n; i++) share += u[stride * i] * vector[along * i];
        vector[0] -= tau * share;
        for (int i = 1; i < n; i++) vector[along * i] -= tau * share * u[stride * i];
    }
}

/* Clears column j of a below the diagonal, where it keeps the reflection. Gives its tau. */
static inline double ke_clear_column(double *a, int rows, int columns, int j)
{
    double *corner = a + columns * j + j;
    const double tau = ke_householder(corner, rows - j, columns);
    ke_reflect(corner + 1, columns, 1, columns - j - 1, corner, rows - j, columns, tau);
    return tau;
}

/* The first `kept` columns of the product of the reflections that a holds. */
static inline void ke_product_of_reflections(double *out, const double *a, const double *tau, int rows, int columns,
                                             int kept)
{
    ke_identity(out, rows, kept);
    for (int j = (rows < columns ? rows : columns) - 1; j >= 0; j--)
        ke_reflect(out + kept * j, kept, 1, kept, a + columns * j + j, rows - j, columns, tau[j]);
}

/* a = Q R, where Q is rows x kept and R is kept x columns. */
static inline void ke_qr(double *Q, double *R, const double *a, int rows, int columns, int kept)
{
    double work[KE_WORK] = {0}, tau[KE_SIDE] = {0};
    ke_tame(work, a, rows * columns);
    for (int j = 0; j < rows && j < columns; j++) tau[j] = ke_clear_column(work, rows, columns, j);
    ke_product_of_reflections(Q, work, tau, rows, columns, kept);
    for (int i = 0; i < kept * columns; i++) R[i] = i / columns <= i % columns ? work[i] : 0.0;
}

/* The cosine and sine that turn (f, g) into (r, 0). Gives r. */
static inline double ke_givens(double f, double g, double *c, double *s)
{
    const double r = g == 0 ? f : f == 0 ? fabs(g) : copysign(hypot(f, g), f);
    *c = g == 0 ? 1.0 : f / r;
    *s = g == 0 ? 0.0 : g / r;
    return r;
}

/* Turns two vectors whose elements lie `stride` apart. */
static inline void ke_rotate(double *a, double *b, int n, int stride, double c, double s)
{
    for (int i = 0; i < n * stride; i += stride) {
        const double kept = a[i];
        a[i] = c * kept + s * b[i];
        b[i] = c * b[i] - s * kept;
    }
}

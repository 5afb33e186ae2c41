/* Diagonalizes rows k and k + 1 of a tridiagonal matrix, with the eigenvalue of greater size first. */
static inline void ke_eigh_of_two(double *d, double *e, double *V, int n, int k)
{
    const double a = d[k], b = e[k], c = d[k + 1], root = hypot(a - c, 2 * b);
    const double lead = a >= c ? a - c + root : a - c - root, length = hypot(lead, 2 * b);
    const double way = fabs(lead) > fabs(2 * b) ? copysign(1.0, lead) : -copysign(1.0, b);
    const double cosine = -2 * b * way / length, sine = lead * way / length;
    const int quarter_turn = (a + c >= 0) == (a >= c);
    ke_rotate(V + k, V + k + 1, n, n, quarter_turn ? -sine : cosine, quarter_turn ? cosine : sine);
    d[k] = 0.5 * (a + c < 0 ? a + c - root : a + c + root);
    d[k + 1] = a / d[k] * c - b / d[k] * b;
    e[k] = 0;
}

/* One implicit QL or QR sweep of a tridiagonal matrix, from row `from` to row `to`, where an eigenvalue emerges. */
static inline void ke_eigh_sweep(double *d, double *e, double *V, int n, int from, int to)
{
    const int way = from < to ? 1 : -1, back = way < 0; /* e[i - back] joins rows i and i + way */
    const double last = e[to - way - back];
    double g = (d[to - way] - d[to]) / (2 * last), c = 1, s = 1, p = 0;
    g = d[from] - d[to] + last / (g + copysign(hypot(g, 1.0), g));
    for (int i = from; i != to; i += way) {
        const double b = c * e[i - back];
        double r = ke_givens(g, s * e[i - back], &c, &s);
        if (i != from) e[i - way - back] = r;
        g = d[i] - p;
        r = (d[i + way] - g) * s + 2 * c * b;
        p = s * r;
        d[i] = g + p;
        g = c * r - b;
        ke_rotate(V + i, V + i + way, n, n, c, s);
    }
    d[to] -= p;
    e[to - way - back] = g;
}

/* Whether a tridiagonal matrix falls apart between rows k and k + 1. */
static inline int ke_eigh_splits(const double *d, double *e, int k)
{
    if (fabs(e[k]) <= sqrt(fabs(d[k])) * sqrt(fabs(d[k + 1])) * KE_ROUNDING + 1e-300) e[k] = 0;
    return e[k] == 0;
}

/* The eigenvalues d of a symmetric matrix, rising, and its eigenvectors as the columns of V. */
static inline void ke_eigh(double *d, double *V, const double *a, int n)
{
    double work[KE_WORK] = {0}, e[KE_SIDE] = {0};
    ke_tame(work, a, n * n);
    ke_identity(V, n, n);
    for (int k = 1; k < n; k++) { /* to a tridiagonal matrix, with d on the diagonal and e beside it */
        double *u = work + n * k + k - 1;
        const double tau = ke_householder(u, n - k, n);
        ke_reflect(u + 1, n, 1, n - k, u, n - k, n, tau);
        ke_reflect(u + 1, 1, n, n - k, u, n - k, n, tau);
        ke_reflect(V + k, 1, n, n, u, n - k, n, tau);
        e[k - 1] = u[0];
    }
    for (int k = 0; k < n; k++) d[k] = work[n * k + k];
    int sweeps = 30 * n;
    for (int first = 0, last = 0; first < n; first = ++last) { /* each block, from its smaller end */
        while (last < n - 1 && !ke_eigh_splits(d, e, last)) last++;
        const int back = fabs(d[last]) < fabs(d[first]), way = back ? -1 : 1, end = back ? first : last;
        for (int to = back ? last : first; to != end;) {
            int from = to;
            while (from != end && !ke_eigh_splits(d, e, from - back)) from += way;
            if (from == to) to += way;
            else if (from == to + way) ke_eigh_of_two(d, e, V, n, to - back);
            else if (sweeps-- > 0) ke_eigh_sweep(d, e, V, n, from, to);
            else d[to] = NAN, to = end;
        }
    }
    for (int i = 0; i < n; i++) {
        int least = i;
        for (int j = i + 1; j < n; j++)
            if (d[j] < d[least]) least = j;
        ke_swap(d + i, d + least, 1, 1);
        ke_swap(V + i, V + least, n, n);
    }
}

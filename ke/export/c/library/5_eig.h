/* Whether row i (along = 1) or column i (along = n) of h is zero from `first` to `last`, but for the diagonal. */
static inline int ke_eig_isolated(const double *h, int n, int i, int along, int first, int last)
{
    for (int j = first; j <= last; j++)
        if (j != i && h[along * j + n / along * i] != 0) return 0;
    return 1;
}

static inline void ke_eig_exchange(double *h, double *Z, int n, int i, int j)
{
    ke_swap(h + n * i, h + n * j, n, 1);
    ke_swap(h + i, h + j, n, n);
    ke_swap(Z + i, Z + j, n, n);
}

/* Moves plain eigenvalues to the ends of h, and evens out the sizes of its other rows and columns. */
static inline void ke_eig_balance(double *h, double *Z, int n)
{
    int first = 0, last = n - 1;
    for (int before = n; before != last;) {
        before = last;
        for (int i = last; i >= 0 && last > 0; i--)
            if (ke_eig_isolated(h, n, i, 1, 0, last)) ke_eig_exchange(h, Z, n, i, last--);
    }
    for (int before = -1; before != first;) {
        before = first;
        for (int i = first; i <= last && first < last; i++)
            if (ke_eig_isolated(h, n, i, n, first, last)) ke_eig_exchange(h, Z, n, i, first++);
    }
    for (int rounds = 0, changed = 1; changed && rounds < 100; rounds++) {
        changed = 0;
        for (int i = first; i <= last; i++) {
            double column = 0, row = 0, f = 1;
            for (int j = first; j <= last; j++) {
                column = hypot(column, h[n * j + i]);
                row = hypot(row, h[n * i + j]);
            }
            if (column == 0 || row == 0) continue;
            while (column * f < row / f / 2 && f < 1e100) f *= 2;
            while (column * f / 2 >= row / f && f > 1e-100) f /= 2;
            if (column * f + row / f >= 0.95 * (column + row)) continue;
            for (int j = 0; j < n; j++) {
                h[n * i + j] /= f;
                h[n * j + i] *= f;
                Z[n * j + i] *= f;
            }
            changed = 1;
        }
    }
}

/* Whether a Hessenberg matrix falls apart between rows k - 1 and k, by the test of Ahues and Tisseur. */
static inline int ke_eig_splits(const double *h, int n, int k)
{
    const double *corner = h + n * k + k;
    const double below = fabs(corner[-1]), above = fabs(corner[-n]), gap = fabs(corner[-n - 1] - corner[0]);
    double size = fabs(corner[-n - 1]) + fabs(corner[0]);
    if (size == 0) size = (k > 1 ? fabs(corner[-n - 2]) : 0.0) + (k < n - 1 ? fabs(corner[n]) : 0.0);
    const double scale = fmax(fabs(corner[0]), gap) + fmax(below, above);
    const double limit = fmax(1e-290, 2 * KE_ROUNDING * gap * (fabs(corner[0]) / scale));
    return below <= 1e-290 || (below <= 2 * KE_ROUNDING * size && below * (above / scale) <= limit);
}

/* One QR sweep with a double shift, over the rows from `first` to `last`. Every tenth takes an odd shift. */
static inline void ke_eig_sweep(double *h, double *Z, int n, int first, int last, int round)
{
    const double *top = h + n * first + first, *end = h + n * last + last;
    double a = end[-n - 1], bc = end[-n] * end[-1], d = end[0], v[3] = {0};
    if (round % 10 == 0) {
        const double s = round % 20 ? fabs(top[n]) + fabs(top[2 * n + 1]) : fabs(end[-1]) + fabs(end[-n - 2]);
        a = d = 0.75 * s + (round % 20 ? top[0] : end[0]);
        bc = -0.4375 * s * s;
    }
    const double mean = (a + d) / 2, spread = (a - d) * (a - d) / 4 + bc, root = sqrt(fabs(spread));
    const double real = spread <= 0 ? mean : d >= mean ? mean + root : mean - root, imaginary = spread <= 0 ? root : 0.0;
    int start = last - 2;
    for (;; start--) { /* two small elements in a row let the sweep start further down */
        const double *at = h + n * start + start;
        const double s = fabs(at[0] - real) + imaginary + fabs(at[n]);
        v[0] = at[n] / s * at[1] + (at[0] - real) * ((at[0] - real) / s) + imaginary * (imaginary / s);
        v[1] = at[n] / s * (at[0] + at[n + 1] - real - real);
        v[2] = at[n] / s * at[2 * n + 1];
        if (start == first) break;
        const double size = fabs(at[-n - 1]) + fabs(at[0]) + fabs(at[n + 1]);
        if (fabs(at[-1]) * (fabs(v[1]) + fabs(v[2])) <= 2 * KE_ROUNDING * fabs(v[0]) * size) break;
    }
    for (int k = start; k < last; k++) {
        const int count = k < last - 1 ? 3 : 2;
        for (int i = 0; k > start && i < count; i++) v[i] = h[n * (k + i) + k - 1];
        const double tau = ke_householder(v, count, 1);
        for (int i = 0; k > start && i < count; i++) h[n * (k + i) + k - 1] = i ? 0.0 : v[0];
        if (k == start && k > first) h[n * k + k - 1] *= 1 - tau;
        ke_reflect(h + n * k + k, n, 1, n - k, v, count, 1, tau);
        ke_reflect(h + k, 1, n, (k + 3 < last ? k + 3 : last) + 1, v, count, 1, tau);
        ke_reflect(Z + k, 1, n, n, v, count, 1, tau);
    }
}

static inline void ke_eig_turn(double *h, double *Z, int n, int k, double c, double s)
{
    ke_rotate(h + n * k, h + n * (k + 1), n, 1, c, s);
    ke_rotate(h + k, h + k + 1, n, n, c, s);
    ke_rotate(Z + k, Z + k + 1, n, n, c, s);
}

/* Turns rows k and k + 1 until the real parts of their eigenvalues are on the diagonal. Gives the imaginary part. */
static inline double ke_eig_of_two(double *h, double *Z, int n, int k)
{
    double *a = h + n * k + k, *b = a + 1, *c = a + n, *d = c + 1;
    const double p = 0.5 * (*a - *d), spread = p * p + *b * *c;
    if (*b == 0) {
        ke_eig_turn(h, Z, n, k, 0.0, 1.0);
    } else if (spread / fmax(fabs(p), fmax(fabs(*b), fabs(*c))) >= 8 * KE_ROUNDING) {
        const double z = p + copysign(sqrt(spread), p);
        ke_eig_turn(h, Z, n, k, z / hypot(*c, z), *c / hypot(*c, z));
    } else { /* complex, or almost equal */
        const double sum = *b + *c, length = hypot(sum, 2 * p), cosine = sqrt(0.5 * (1 + fabs(sum) / length));
        if (p != 0) ke_eig_turn(h, Z, n, k, cosine, -p / (length * cosine) * copysign(1.0, sum));
        *a = *d = 0.5 * (*a + *d);
        const double root_b = sqrt(fabs(*b)), root_c = sqrt(fabs(*c));
        if (*c != 0 && *b != 0 && (*b < 0) != (*c < 0)) return root_b * root_c;
        if (*c != 0) ke_eig_turn(h, Z, n, k, root_b / hypot(root_b, root_c), root_c / hypot(root_b, root_c));
    }
    return *c = 0;
}

/* The eigenvalues of any square matrix. If all are real, the columns of V are its eigenvectors. */
static inline void ke_eig(double *real, double *imaginary, double *V, const double *a, int n)
{
    double h[KE_WORK] = {0}, Z[KE_WORK] = {0}, y[KE_SIDE] = {0};
    ke_tame(h, a, n * n);
    ke_identity(Z, n, n); /* throughout, a Z = Z h */
    ke_eig_balance(h, Z, n);
    for (int k = 1; k < n - 1; k++) { /* to Hessenberg form */
        double *u = h + n * k + k - 1;
        const double tau = ke_householder(u, n - k, n);
        ke_reflect(h + k, 1, n, n, u, n - k, n, tau);
        ke_reflect(u + 1, n, 1, n - k, u, n - k, n, tau);
        ke_reflect(Z + k, 1, n, n, u, n - k, n, tau);
        for (int i = 1; i < n - k; i++) u[n * i] = 0;
    }
    for (int k = 0; k < n; k++) imaginary[k] = 0;
    for (int last = n - 1, round = 0; last > 0;) { /* to Schur form */
        int first = last;
        while (first > 0 && !ke_eig_splits(h, n, first)) first--;
        if (first > 0) h[n * first + first - 1] = 0;
        if (first < last - 1 && ++round <= 300 + 30 * n) {
            ke_eig_sweep(h, Z, n, first, last, round);
            continue;
        }
        if (first < last) imaginary[first] = first == last - 1 ? ke_eig_of_two(h, Z, n, first) : NAN;
        imaginary[last] -= imaginary[first];
        last = first - 1;
        round = 0;
    }
    for (int k = 0; k < n; k++) {
        double length = 0;
        real[k] = h[n * k + k];
        y[k] = 1;
        for (int j = k - 1; j >= 0; j--) {
            const double gap = h[n * j + j] - real[k], sum = ke_dot(h + n * j + j + 1, y + j + 1, k - j);
            const double closest = fmax(2 * KE_ROUNDING * fabs(real[k]), 1e-200 * fabs(sum) + 1e-300);
            y[j] = -sum / (fabs(gap) < closest ? closest : gap);
            const double excess = fmax(fabs(y[j]), 1.0);
            for (int i = j; i <= k; i++) y[i] /= excess;
        }
        for (int i = 0; i < n; i++) length = hypot(length, V[n * i + k] = ke_dot(Z + n * i, y, k + 1));
        for (int i = 0; i < n; i++) V[n * i + k] /= length;
    }
}

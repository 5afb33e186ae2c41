/* The singular vectors on one side of a matrix, as the columns of `at`. */
typedef struct {
    double *at;
    int rows, columns;
} ke_vectors;

static inline void ke_turn(ke_vectors v, int i, int j, double c, double s)
{
    ke_rotate(v.at + i, v.at + j, v.rows, v.columns, c, s);
}

/* The signed singular values of [f g; 0 h], g not zero, and the cosine and sine of the turn on each side. */
typedef struct {
    double large, little, left_c, left_s, right_c, right_s;
} ke_small_svd;

static inline ke_small_svd ke_svd_of_two(double f, double g, double h)
{
    const int swapped = fabs(h) > fabs(f);
    const double big = swapped ? h : f, other = swapped ? f : h;
    double large = fabs(g), little = fabs(big) / fabs(g) * fabs(other), cl = 1, sl = other / g, cr = big / g, sr = 1;
    if (fabs(big) / fabs(g) >= KE_ROUNDING) {
        const double l = (fabs(big) - fabs(other)) / fabs(big), m = g / big;
        const double s = hypot(2 - l, m), r = hypot(l, m), mean = 0.5 * (s + r);
        const double t = (m / (s + 2 - l) + m / (r + l)) * (1 + mean);
        large = fabs(big) * mean;
        little = fabs(other) / mean;
        cr = 2 / hypot(t, 2.0);
        sr = t / hypot(t, 2.0);
        cl = (cr + sr * m) / mean;
        sl = other / big * sr / mean;
    }
    ke_small_svd out = {0, 0, swapped ? sr : cl, swapped ? cr : sl, swapped ? sl : cr, swapped ? cl : sr};
    const double sign = fabs(g) > fabs(big) ? out.right_s * out.left_c * g : cr * cl * big;
    out.large = copysign(large, sign);
    out.little = copysign(little, sign * copysign(1.0, f) * copysign(1.0, h));
    return out;
}

/* One implicit QR sweep of a bidiagonal matrix, from row `from` to row `to`. Going up, U and V change roles. */
static inline void ke_svd_sweep(double *d, double *e, ke_vectors U, ke_vectors V, int from, int to, double shift)
{
    const int way = from < to ? 1 : -1, back = way < 0; /* e[i - back] joins rows i and i + way */
    double c = 1, s = 0, next_c = 1, next_s = 0, g = e[from - back];
    double f = shift == 0 ? 0.0 : (fabs(d[from]) - shift) * (copysign(1.0, d[from]) + shift / d[from]);
    for (int i = from; i != to; i += way) {
        double *link = e + i - back;
        if (shift == 0) { /* this form keeps tiny singular values exact */
            const double r = ke_givens(d[i] * c, *link, &c, &s);
            if (i != from) link[-way] = next_s * r;
            d[i] = ke_givens(next_c * r, d[i + way] * s, &next_c, &next_s);
        } else {
            const double r = ke_givens(f, g, &c, &s), rest = c * *link - s * d[i];
            if (i != from) link[-way] = r;
            d[i] = ke_givens(c * d[i] + s * *link, s * d[i + way], &next_c, &next_s);
            f = next_c * rest + next_s * c * d[i + way];
            d[i + way] = next_c * c * d[i + way] - next_s * rest;
            if (i + way != to) {
                g = next_s * link[way];
                link[way] *= next_c;
            }
        }
        ke_turn(back ? U : V, i, i + way, c, s);
        ke_turn(back ? V : U, i, i + way, next_c, next_s);
    }
    e[to - way - back] = shift == 0 ? d[to] * c * next_s : f;
    if (shift == 0) d[to] *= c * next_c;
}

/* An estimate of the least singular value between two rows. It is -1 if a link was small enough to be cut. */
static inline double ke_svd_least(const double *d, double *e, int from, int to, double tolerance)
{
    const int way = from < to ? 1 : -1, back = way < 0;
    double running = fabs(d[from]), least = running;
    for (int i = from; i != to; i += way) {
        if (fabs(e[i - back]) <= tolerance * running) {
            e[i - back] = 0;
            return -1;
        }
        running = fabs(d[i + way]) * (running / (running + fabs(e[i - back]) + 1e-300));
        least = fmin(least, running);
    }
    return least;
}

/* Diagonalizes the matrix with d on its diagonal and e above it, by the method of Demmel and Kahan. */
static inline void ke_svd_of_bidiagonal(double *d, double *e, ke_vectors U, ke_vectors V, int n)
{
    const double tolerance = 98.7 * KE_ROUNDING;
    const double negligible = fmax(tolerance * ke_svd_least(d, e, 0, n - 1, -INFINITY) / sqrt((double)n), 1e-300);
    int last = n - 1, old_first = -1, old_last = -1, back = 0;
    for (int rounds = 0; last > 0 && rounds < 100 * n; rounds++) {
        int first = last;
        double largest = fabs(d[last]);
        for (; first > 0 && fabs(e[first - 1]) > negligible; first--)
            largest = fmax(largest, fmax(fabs(d[first - 1]), fabs(e[first - 1])));
        if (first > 0) e[first - 1] = 0;
        if (first == last - 1) {
            const ke_small_svd two = ke_svd_of_two(d[first], e[first], d[last]);
            d[first] = two.large;
            d[last] = two.little;
            ke_turn(U, first, last, two.left_c, two.left_s);
            ke_turn(V, first, last, two.right_c, two.right_s);
        }
        if (first >= last - 1) {
            last = first - 1;
            continue;
        }
        if (first > old_last || last < old_first) back = fabs(d[first]) < fabs(d[last]);
        const int from = back ? last : first, to = back ? first : last, end = back ? first : last - 1;
        if (fabs(e[end]) <= tolerance * fabs(d[to])) {
            e[end] = 0;
            continue;
        }
        const double least = ke_svd_least(d, e, from, to, tolerance);
        if (least < 0) continue;
        double shift = fabs(ke_svd_of_two(d[end], e[end], d[end + 1]).little);
        if (n * tolerance * (least / largest) <= KE_ROUNDING || ke_square(shift / d[from]) < KE_ROUNDING) shift = 0;
        ke_svd_sweep(d, e, U, V, from, to, shift);
        old_first = first;
        old_last = last;
    }
    if (last > 0) d[0] = NAN;
}

/* a = left B right', where a is at least as tall as wide, and B has d on its diagonal and e above it. Spoils a. */
static inline void ke_bidiagonalize(double *d, double *e, ke_vectors left, ke_vectors right, double *a)
{
    const int rows = left.rows, n = right.rows;
    double tau[KE_SIDE] = {0};
    ke_identity(right.at, n, n);
    for (int j = 0; j < n; j++) {
        tau[j] = ke_clear_column(a, rows, n, j);
        d[j] = a[n * j + j];
        if (j == n - 1) break;
        double *u = a + n * j + j + 1;
        const double across = ke_householder(u, n - j - 1, 1);
        ke_reflect(u + n, 1, n, rows - j - 1, u, n - j - 1, 1, across);
        ke_reflect(right.at + j + 1, 1, n, n, u, n - j - 1, 1, across);
        e[j] = u[0];
    }
    ke_product_of_reflections(left.at, a, tau, rows, n, left.columns);
}

/* a = U diag(d) Vt, with d falling. `kept` is the number of vectors on the longer side of a. */
static inline void ke_svd(double *U, double *d, double *Vt, const double *a, int rows, int columns, int kept)
{
    const int wide = rows < columns, n = wide ? rows : columns, length = wide ? columns : rows;
    double tall[KE_WORK] = {0}, V[KE_WORK] = {0}, e[KE_SIDE] = {0};
    const ke_vectors left = {U, rows, wide ? n : kept}, right = {V, columns, wide ? kept : n};
    const ke_vectors longer = wide ? right : left, shorter = wide ? left : right;
    for (int i = 0; i < length * n; i++) tall[i] = wide ? a[columns * (i % n) + i / n] : a[i];
    ke_tame(tall, tall, length * n);
    if (length >= 11 * n / 6) { /* far from square, so decompose the triangle of its QR */
        double R[KE_WORK] = {0}, inner[KE_WORK] = {0};
        const ke_vectors square = {inner, n, n};
        ke_qr(longer.at, R, tall, length, n, kept);
        if (wide) ke_transpose(tall, R, n, n);
        ke_bidiagonalize(d, e, wide ? shorter : square, wide ? square : shorter, wide ? tall : R);
        for (int i = 0; i < length; i++) {
            ke_matmul(R, longer.at + kept * i, inner, 1, n, n);
            memcpy(longer.at + kept * i, R, sizeof(double) * (size_t)n);
        }
    } else {
        ke_bidiagonalize(d, e, longer, shorter, tall);
        for (int i = 0; wide && i < n - 1; i++) { /* e is below the diagonal, and must go above it */
            double c, s;
            d[i] = ke_givens(d[i], e[i], &c, &s);
            e[i] = s * d[i + 1];
            d[i + 1] *= c;
            ke_turn(left, i, i + 1, c, s);
        }
    }
    ke_svd_of_bidiagonal(d, e, left, right, n);
    for (int j = 0; j < n; j++) {
        const ke_vectors flipped = n == 1 ? left : right;
        for (int i = 0; signbit(d[j]) && i < flipped.rows; i++) flipped.at[flipped.columns * i + j] *= -1;
        d[j] = fabs(d[j]);
    }
    for (int last = n - 1; last > 0; last--) {
        int least = 0;
        for (int j = 1; j <= last; j++)
            if (d[j] <= d[least]) least = j;
        ke_swap(d + least, d + last, 1, 1);
        ke_swap(U + least, U + last, rows, left.columns);
        ke_swap(V + least, V + last, columns, right.columns);
    }
    ke_transpose(Vt, V, columns, right.columns);
}

/* The pseudo-inverse, without the singular values that are at most `cutoff` times the largest. */
static inline void ke_pinv(double *out, const double *a, const double *cutoff, int rows, int columns)
{
    const int n = rows < columns ? rows : columns;
    double U[KE_WORK] = {0}, d[KE_SIDE] = {0}, Vt[KE_WORK] = {0};
    ke_svd(U, d, Vt, a, rows, columns, n);
    for (int i = 0; i < columns; i++)
        for (int j = 0; j < rows; j++) {
            double sum = 0;
            for (int k = 0; k < n && d[k] > *cutoff * d[0]; k++) sum += Vt[columns * k + i] / d[k] * U[n * j + k];
            out[rows * i + j] = sum;
        }
}

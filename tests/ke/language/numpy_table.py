"""A use of each NumPy function and array method. The names of the inputs are in snippets.py."""

from tests.ke.language.snippets import lines

_UNARY = """negative sign floor rint sqrt exp expm1 log log1p sin cos tan sinh cosh tanh arcsin asin arccos acos arctan
atan arcsinh asinh arccosh acosh arctanh atanh abs absolute fabs square cbrt reciprocal ceil trunc fix exp2 log2 log10
deg2rad radians rad2deg degrees sinc conj conjugate isnan isinf isposinf isneginf isfinite signbit logical_not"""
_BINARY = """add subtract multiply floor_divide fmod maximum minimum less less_equal greater greater_equal equal
not_equal logical_and logical_or logical_xor divide true_divide power pow float_power mod remainder arctan2 atan2 hypot
copysign logaddexp fmax fmin heaviside"""
_STATISTICS = "sum prod max min any all mean var std"
_MORE_STATISTICS = "amax amin ptp count_nonzero median nansum nanmean nanvar nanstd nanmax nanmin"
_EDGES = "[0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]"

NUMPY = [
    *(f"np.{f}(2 * x), np.{f}(p), np.{f}(2 * k + 1), np.{f}(np.r_[{_EDGES}] * u[0])" for f in _UNARY.split()),
    *(
        f"np.{f}(x, A[0]), np.{f}(p, 2), np.{f}(2 * k + 1, 3), np.{f}.outer(x, z), np.{f}(holes[0], holes[1])"
        for f in _BINARY.split()
    ),
    *(f"np.bitwise_{f}(x > 0, A[0] > 0), np.bitwise_{f}.outer(x > 0, z > 0)" for f in ("and", "or", "xor")),
    *(f"A.{f}(), T.{f}(1), k.{f}(), (x > 0).{f}(), holes.{f}(0)" for f in _STATISTICS.split()),
    *(
        f"np.{f}(T), np.{f}(T, axis=-2), np.{f}(A, 0, keepdims=True), np.{f}(k), np.{f}([p, q])"
        for f in f"{_STATISTICS} {_MORE_STATISTICS}".split()
    ),
    *(f"np.{f}(holes), np.{f}(holes, 1)" for f in _MORE_STATISTICS.split() if f.startswith("nan")),
    *(
        f"np.{f}.reduce(A), np.{f}.reduce(T, axis=2), np.{f}.accumulate(A, 1), np.{f}.reduce(k)"
        for f in ("add", "multiply", "maximum", "minimum", "logaddexp")
    ),
]
NUMPY += lines("""
    # Constants, types and new arrays
    np.pi, np.e, np.inf, np.nan, np.euler_gamma, x[:, np.newaxis]
    np.float64(k[0]), np.double(p), np.int64(3 * a), np.int_(k), np.intp(2.7), np.bool_(a), np.bool(0)
    x.dtype == float, x.dtype == np.float64, k.dtype != int, x.dtype == "float64", x.dtype == k.dtype
    i = np.finfo(float); i.eps * 1e16, i.tiny * 1e308, i.max, i.min, i.resolution * 1e15, i.epsneg * 1e16
    np.finfo(P.dtype).smallest_normal * 1e308
    np.array([[a, 1], [True, q]]), np.array([1, 2]), np.array(k, dtype=float), np.array(a, ndmin=2), np.array([])
    np.asarray(x, dtype=int), np.asanyarray((a, b)), np.ascontiguousarray(A.T), np.copy(A), A.copy(), np.array(range(3))
    x.astype(bool), (3 * x).astype("int64"), k.astype(np.float64), a.astype(int), (x > 0).astype(x.dtype)
    np.fromiter((v * v for v in x), float), np.fromiter(k, dtype=int, count=4)
    np.full((2, 3), a), np.full(3, 2), np.full((2, 4), x), np.full(2, 2.5, dtype=int), np.full_like(k, 2.5)
    np.zeros((2, 1)), np.zeros(2, dtype=bool), np.zeros_like(k), np.ones([2]), np.ones_like(k, dtype=float)
    v, w = np.empty(2), np.empty_like(P); v[:] = z; w[...] = a; v, w
    np.eye(3), np.eye(2, 3, k=1), np.eye(2, dtype=int), np.identity(2), np.tri(3, k=-1), np.tri(2, dtype=bool)
    np.arange(3), np.arange(1, 7, 2), np.arange(0, 1, 0.25), np.arange(3, dtype=float), np.arange(5, 0, -2)
    np.linspace(a, b, 5), np.linspace(0, 1, 4, endpoint=False), np.linspace(x, 1, 3), np.linspace(a, 2, 1, dtype=float)
    np.logspace(a, b, 3), np.logspace(0, 2, 3, base=2), np.geomspace(u[0], 9, 4), np.geomspace(-1, -8, 3, False)
    np.geomspace(0.3, 7.0, 5)[-1] == 7.0, np.floor(np.log10([1000.0, 1e15])), np.floor(np.cbrt(64 + 0 * a))
    np.floor(np.log10(np.clip(1e9 * u, 1, 1000))), np.floor(np.log2(2.0 ** np.arange(25, 32)))
    np.diag_indices(3), np.diag_indices_from(P), np.triu_indices(3, 1), np.tril_indices(3, m=2), np.indices((2, 3))
    np.triu_indices_from(P, k=1), np.tril_indices_from(P), list(np.ndindex(2, 2)), list(np.ndenumerate(R * a))
    # Shapes
    np.shape(T), np.ndim(a), np.size(A), np.size(T, 1), T.shape, T.ndim, T.size, x.real, x.imag, np.isscalar(a)
    A.T, T.mT, T.transpose(1, 0, 2), T.transpose(), np.transpose(T, (2, 0, 1)), np.matrix_transpose(A), x.view()
    np.moveaxis(T, 0, -1), np.swapaxes(T, 0, 1), T.swapaxes(1, 2), np.expand_dims(x, 1), np.squeeze(T[:1]), x.squeeze()
    np.flip(A), np.flip(A, axis=1), np.flipud(A), np.fliplr(A), np.rot90(A, 3), np.roll(x, 1), np.roll(A, -1, axis=0)
    np.triu(A), np.tril(A, -1), np.delete(x, 1), np.delete(A, [0, 2], axis=1), np.diagonal(A, 1), A.diagonal()
    np.atleast_1d(a), np.atleast_2d(x), np.atleast_1d(a, z), np.diag(x), np.diag(A, -1), np.diag(z, 1), np.diagflat(R)
    np.reshape(A, (2, -1)), A.reshape(8, 2, order="F"), np.ravel(A.T), A.ravel("F"), T.flatten(), A.flatten("F")
    np.broadcast_to(x, (2, 4)), np.broadcast_arrays(x, z[:, None]), np.tile(z, (2, 2)), np.resize(x, (2, 3))
    np.repeat(z, 2), A.repeat([1, 0, 2, 1], axis=0), np.pad(z, 1), np.pad(R, (0, 1), constant_values=a)
    [np.pad(x, (1, 2), mode) for mode in ("edge", "wrap", "reflect", "symmetric")]
    np.concatenate([x, k]), np.concat((A, P), axis=1), np.concatenate([A, x], axis=None), np.stack([x, k], axis=-1)
    np.hstack([a, z]), np.vstack((x, A)), np.dstack([z, z]), np.column_stack([x, A]), np.append(x, 1)
    np.append(A, [x], axis=0), np.insert(x, 1, a), np.insert(k, [0, 2], 2.5), np.insert(A, 1, x, axis=1)
    np.block([[A, x[:, None]], [x, 1]]), np.r_[a, z, 0:3], np.c_[x, A], A[np.s_[1:, ::2]]
    np.split(x, 2), np.split(A, [1], axis=1), np.array_split(x, 3), np.hsplit(A, 2), np.vsplit(A, 2)
    np.meshgrid(x, z), np.meshgrid(k, z, indexing="ij"), A[np.ix_([0, 2], [1, 3])], A[np.ix_(x > 0, [0])]
    np.nonzero(z > 0), np.flatnonzero(z > 0), np.argwhere(z > 0), np.where(z > 0)
    k.nonzero()
    np.take(x, [3, 0]), A.take(1, axis=1), np.take(A, np.argmax(A)), np.unravel_index(np.argmax(A), A.shape)
    np.take_along_axis(A, np.argsort(A, axis=1), 1), A.flat[5], A.flat[::5], list(R.flat)
    a.item(), A.item(5), A.item(1, 2), x[:1].item(), A.tolist(), k.tolist(), np.argsort(A[0]).tolist()
    # Writing
    np.fill_diagonal(A, x); np.fill_diagonal(P, a); x.fill(b); k.fill(2.5); A, P, x, k
    np.copyto(x, A[0]); np.copyto(P, 0, where=A > 0); np.putmask(A, A > 0, z); x, P, A
    A.flat[::5] += a; np.add.at(x, [0, 0, 3], u[:3]); np.add.at(P, ([0, 0], [1, 1]), 2); A, x, P
    np.add(x, 1, out=x); np.divide(1, u, out=u, where=k > 0); np.clip(A, 0, 1, out=A); x, u, A
    np.matmul(A, P, out=P); np.dot(A, u, out=x); P, x
    # Elementwise
    np.where(x > 0, x, 0), np.where(a > 0, 1, 2), np.where(k, True, A > 0), np.invert(x > 0), np.bitwise_not(a > 0)
    np.clip(x, -0.5, 0.5), np.clip(a, None, b), np.clip(k, 0, 1), x.clip(min=0), np.clip(x, 1, -1), holes.clip(2, 3)
    np.round(3 * x), np.around(A, 2), A.round(1), np.round(9 * k, -1), np.round(k), np.round(p, 1)
    np.nan_to_num(holes), np.nan_to_num(x * np.inf, nan=1, posinf=2, neginf=-3), np.nan_to_num(k), np.nan_to_num(p)
    np.isclose(x, A[0], atol=0.5), np.isclose(a, b, rtol=0.9), np.allclose(z, 0, atol=1), np.isclose(holes, holes)
    np.array_equal(x > 0, A[0] > 0), np.array_equal(x, z), np.real(x), np.imag(x), np.real_if_close(x)
    x.conj(), x.conjugate(), np.square(x > 0) + np.square(x > 0), np.arctan2(-(0 * k), -1)
    np.select([x > 1, x > 0], [x, k], default=-1), np.piecewise(x, [x < 0, x > 1], [np.exp, 2, lambda v: -v])
    np.interp(x, [-1, 0, 1], [3, a, 5]), np.interp(a, np.cumsum(u) - 2, x, left=7, right=b)
    np.diff(x), np.diff(A, 2, axis=0), np.diff(x, prepend=0), np.diff(A, append=A[:, :1])
    np.gradient(x), np.gradient(x, 2), np.trapezoid(x), np.trapezoid(A, x), np.trapezoid(x, dx=0.5)
    np.vectorize(lambda v, w: v if v > w else 2 * w)(x, b), np.vectorize(lambda v: max(0, v), otypes=[float])(x)
    np.apply_along_axis(np.linalg.norm, 0, A), np.apply_along_axis(lambda v, s: np.outer(v, v)[:2] * s, 1, T, a)
    # Statistics
    np.sum(T, (0, 2)), np.sum(x, where=x > 0), np.sum(x, dtype=int), np.sum([]), np.prod(k, dtype=float)
    np.max(x, initial=1), np.min(A, 0, initial=-1), np.max(x[x > 1], initial=0), np.max(A[:0], 0, initial=a)
    np.var(x, ddof=1), A.std(0, ddof=2), np.mean(k, dtype=float), np.nanmedian(holes), np.nanmedian(holes[0] * np.nan)
    np.average(x), np.average(x, weights=u), np.average(T, axis=2, weights=u), np.average(A, 0, P * P)
    np.cov(A), np.cov(T[0], rowvar=False, bias=True), np.cov(x, u), np.cov(A, ddof=0, aweights=u), 1 * np.cov(x)
    np.corrcoef(A), np.corrcoef(A[0], A[1]), np.trace(A), A.trace(1), np.trace(T, axis1=1, axis2=2)
    np.cumsum(A), A.cumsum(0), np.cumprod(x), A.cumprod(axis=1), np.cumsum(x > 0), np.cumsum(k, dtype=float)
    np.logical_and.reduce([x > 0, u > 1]), np.logical_or.reduce(A > 1, axis=1)
    # Order
    np.sort(x), np.sort(A, axis=0), np.sort(A, None), np.sort(k), np.sort(x > 0)
    A.sort(); x[::-1].sort(); A, x, np.argsort(P, 0), u.argsort(kind="stable"), np.argsort(-k, kind="stable")
    np.argmax(x), np.argmin(A), A.argmax(0), k.argmin(), np.argmax(x > 0), np.argmax(holes[0]), np.argmin(holes, 1)
    np.quantile(x, 0.3), np.quantile(A, [0, 0.5, 1], axis=0), np.percentile(k, 75), np.percentile(x, 100 / (1 + u[0]))
    np.maximum(A, 0.7) > np.quantile(np.maximum(A, 0.7), 0.13)
    np.searchsorted([-1, 0, 1], x), np.sort(x).searchsorted(a, side="right"), np.digitize(x, [0, 1], right=True)
    np.digitize(a, [-1, 0, 1]), np.isin(k, [0, 1]), np.unique([3, 1, 3]), np.setdiff1d(range(4), [1])
    np.union1d([2, 1], [5]), np.intersect1d([2, 1], [2])
    # Products and polynomials
    np.matmul(T, A), x @ A, x @ x, T @ x, k @ k, (A > 0) @ (x > 0), np.dot(a, x), A.dot(x), np.dot(A[:, :3], T)
    np.inner(A, P), np.inner(a, x), np.vdot(A, P), np.vecdot(A, x), np.matvec(T, x), np.outer(R, z), np.kron(R * a, A)
    np.tensordot(A, T, (0, 2)), np.tensordot(T, A[:3]), np.tensordot(x, z, 0), np.kron(z, A)
    np.cross(x[:3], A[:, :3]), 1 * np.cross(z, x[:2]), np.linalg.multi_dot([x, A, P, A.T])
    np.convolve(x, z), np.convolve(z, x, "same"), np.convolve(x, u[:3], mode="valid"), np.convolve(x, u[:3], "same")
    np.einsum("i,ij,j->", x, A, x), np.einsum("ij,kj", A, P), np.einsum("ii", A), np.einsum("ii->i", A)
    np.einsum("...j,ij->...i", T, A), np.einsum("ab c, cd, d -> ba", T, A, x, optimize=True), np.einsum("ji", A)
    np.polyval([a, 2, b], x), np.vander(x), np.vander(k, 3, increasing=True)
    np.polyfit(np.arange(4), x, 1), np.polyfit(np.cumsum(u), A, deg=2), np.polyfit(range(4), x, 1, w=u)
    np.polynomial.hermite.hermgauss(3), np.polynomial.hermite_e.hermegauss(4)
    np.polynomial.legendre.leggauss(2), np.polynomial.laguerre.laggauss(3)
    # Linear algebra
    np.linalg.solve(A, x), np.linalg.solve(A, P), np.linalg.solve([A, P], x), np.linalg.inv([A, P]), np.linalg.det(A)
    np.linalg.slogdet(A), np.linalg.slogdet(1e-200 * P).logabsdet, np.linalg.slogdet([A, P]).sign
    np.linalg.slogdet(np.ones((2, 2)) * 3), np.linalg.slogdet(0 * A)
    np.linalg.pinv(T), np.linalg.pinv(A, rcond=0.3), np.linalg.pinv(P, hermitian=True), np.linalg.pinv(A, rtol=0.3)
    s = np.linalg.lstsq(A[:, :2], x, rcond=None); s[0], 1.0 * s[2], s[3], np.linalg.lstsq(A, P, rcond=0.3)[0]
    np.linalg.matrix_rank(np.outer(u, u)), np.linalg.matrix_rank(A, tol=1), np.linalg.matrix_rank(T)
    [np.linalg.matrix_power(A, n) for n in (-2, 0, 1, 3)]
    [np.linalg.norm(x, order) for order in (None, 0, 1, 2, 3, 1.5, np.inf, -np.inf, 1 + u[0])]
    [np.linalg.norm(A, order) for order in (None, "fro", "nuc", 1, -1, 2, -2, np.inf, -np.inf)]
    np.linalg.norm(T, axis=1, keepdims=True), np.linalg.norm(T, 1, (2, 0), True), np.linalg.norm(k), np.linalg.norm(p)
    np.linalg.vector_norm(A), np.linalg.vector_norm(A, axis=0, ord=1), np.linalg.matrix_norm(T, ord=1)
    np.linalg.cond(A), np.linalg.cond(A, 1), np.linalg.cond(P, "fro"), np.linalg.cond(0 * A), np.linalg.cond(0 * A, 1)
    np.linalg.cholesky(P + np.triu(A, 1)), np.linalg.cholesky(P, upper=True), np.linalg.cholesky([P, 2 * P])
    np.linalg.eigh(A), np.linalg.eigh(A, "U").eigenvalues, np.linalg.eigvalsh([A, P]), np.linalg.eigvalsh(A, UPLO="U")
    np.linalg.eig(P), np.linalg.eig(P).eigenvectors, np.max(np.linalg.eigvals(P)), np.linalg.eigvals(P)[0]
    w = np.linalg.eigvals(A); w.real, w.imag, abs(w), np.abs(w), np.real(w), np.imag(w)
    np.linalg.svd(T[0]), np.linalg.svd(T, full_matrices=False).Vh, np.linalg.svd(A, compute_uv=False)
    np.linalg.svdvals(T), np.linalg.qr(T[0].T), np.linalg.qr(T[0].T, "complete").Q, np.linalg.qr(A, mode="r")
""")

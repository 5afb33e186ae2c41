"""A use of each function of SciPy and of Python's own library. The names of the inputs are in snippets.py."""

import typing

from tests.ke.language.snippets import lines, paragraphs

_SPECIAL = "erf erfc gammaln expit log_expit logit softplus ndtr exprel"
_MATH = """sqrt sin cos tan asin acos acosh fabs atan tanh asinh cbrt radians degrees log1p log2 log10 atanh exp exp2
expm1 sinh cosh erf erfc lgamma log floor ceil trunc isnan isinf isfinite"""
_ERRORS = """BaseException Exception ArithmeticError ZeroDivisionError OverflowError FloatingPointError ValueError
TypeError LookupError IndexError KeyError RuntimeError AssertionError StopIteration NotImplementedError AttributeError
ImportError Warning RuntimeWarning UserWarning np.linalg.LinAlgError scipy.linalg.LinAlgError"""
_CATCH = """
try:
    if a > 0:
        raise {}("no")
except (ArithmeticError, ValueError):
    return 1
except (LookupError, RuntimeError, Warning):
    return 2
except:
    return 3
return 4
"""
_TYPES = [f"typing.{name}" for name in typing.__all__ if name[0].isupper()]
_TYPES += [f"collections.abc.{name}" for name in ("Callable", "Iterable", "Iterator", "Sequence", "Mapping")]
_TYPES += [f"numpy.typing.{name}" for name in ("NDArray", "ArrayLike", "DTypeLike")]

SCIPY = [f"scipy.special.{f}(3 * x), scipy.special.{f}(p), scipy.special.{f}(1 / u)" for f in _SPECIAL.split()]
SCIPY += lines("""
    scipy.special.gamma(u), scipy.special.gamma(5) == 24, scipy.special.digamma(u), scipy.special.psi(30 * u[0])
    scipy.special.xlogy(k, x), scipy.special.xlogy(0, np.inf)
    scipy.special.huber(a, x), scipy.special.huber(u, x)
    scipy.special.gammaincc(1.5, x), scipy.special.gammaincc(3, u), scipy.special.chdtrc(1, u)
    scipy.special.gammainc(2, u), scipy.special.gammainc(0.5, u), scipy.special.chdtrc(4, u)
    scipy.special.ndtri(0.9), scipy.special.erfinv([0.1]), scipy.special.chdtri(2, 0.1)
    scipy.special.gammaincinv(2, 0.3)
    scipy.special.logsumexp(900 * A), scipy.special.logsumexp(A, axis=0, b=u), scipy.special.logsumexp(A, 1, None, True)
    scipy.special.softmax(900 * A), scipy.special.softmax(A, axis=1), scipy.special.log_softmax(A, 0)
    scipy.stats.norm.pdf(x), scipy.stats.norm.logpdf(x, a, b), scipy.stats.norm.cdf(x, loc=1), scipy.stats.norm.sf(a)
    scipy.stats.norm.ppf(0.9, a, u[0]), scipy.stats.norm.isf(0.1, scale=b), scipy.stats.norm(a, 2).cdf(x)
    scipy.stats.chi2.pdf(x, 3), scipy.stats.chi2.logpdf(x, df=2), scipy.stats.chi2.cdf(x, 5), scipy.stats.chi2.sf(a, 2)
    scipy.stats.chi2.ppf(0.95, len(z)), scipy.stats.chi2.isf([0.1, 0.2], df=3), scipy.stats.chi2(df=4).ppf(0.5)
    scipy.stats.t.pdf(x, u[0]), scipy.stats.t.logpdf(x, 4, a, u[0]), scipy.stats.t(3, scale=2).sf(x)
    [scipy.stats.t.cdf(3 * x, df) for df in (1, 2, 5, 6)], scipy.stats.t.sf(a, 4, b), scipy.stats.t.cdf(1, 2.5)
    scipy.stats.t.ppf(0.9, 4, a), scipy.stats.t.isf(0.2, 3), scipy.stats.f.ppf(0.9, 2, 7), scipy.stats.f(3, 4).ppf(0.2)
    scipy.stats.multivariate_normal.logpdf(x, u, P), scipy.stats.multivariate_normal.pdf(A, cov=P, mean=x)
    scipy.stats.multivariate_normal(mean=u, cov=P).logpdf(x)
    scipy.stats.entropy(u), scipy.stats.entropy(P * P, base=2), scipy.stats.gmean(u), scipy.stats.hmean(P * P, axis=1)
    scipy.linalg.block_diag(A, a, z), scipy.linalg.toeplitz(x), scipy.linalg.toeplitz(x, z)
    scipy.linalg.cholesky(P), scipy.linalg.cholesky(P, lower=True, check_finite=False)
    [scipy.linalg.cho_solve(scipy.linalg.cho_factor(P, lower=lower), A) for lower in (False, True)]
    scipy.linalg.solve(A, x), scipy.linalg.solve(P, A, assume_a="pos"), scipy.linalg.solve(A, x, assume_a="sym")
    scipy.linalg.solve_triangular(A, x), scipy.linalg.solve_triangular(A, P, trans="T", lower=True, unit_diagonal=True)
    lu = scipy.linalg.lu_factor(A); scipy.linalg.lu_solve(lu, x), scipy.linalg.lu_solve(lu, P, trans=1)
    scipy.linalg.inv(A), scipy.linalg.det(A), 1 * np.float64(scipy.linalg.norm(x)), scipy.linalg.norm(A, 1, axis=0)
    scipy.linalg.inv(holes)
    scipy.linalg.pinv(T[0]), scipy.linalg.pinv(A, rtol=0.3), scipy.linalg.pinvh(P), scipy.linalg.lstsq(A[:, :2], x)[0]
    w, V = scipy.linalg.eigh(A, lower=False); w, V * V, scipy.linalg.eigvalsh(A), scipy.linalg.eigvalsh(A, P)
    w, V = scipy.linalg.eigh(A, P); w, V * V, scipy.linalg.eigh(A, eigvals_only=True)
    scipy.linalg.svd(T[0], full_matrices=False), scipy.linalg.svdvals(A), scipy.linalg.qr(T[0].T)
    scipy.linalg.qr(T[0].T, mode="economic"), scipy.linalg.qr(T[0].T, mode="r")
    scipy.linalg.sqrtm(P), scipy.linalg.logm(P), scipy.linalg.fractional_matrix_power(P, 0.3), scipy.linalg.expm(A)
    scipy.linalg.solve_discrete_lyapunov(A / 9, P), scipy.linalg.solve_sylvester(P, R, A[:, :2])
    scipy.linalg.solve_discrete_are(F.T, H.T, P, R)
    [scipy.spatial.distance.cdist(A, T[0], way) for way in ("euclidean", "sqeuclidean", "cityblock", "chebyshev")]
    scipy.spatial.distance.mahalanobis(x, u, P)
""")

PYTHON = [
    *(f"math.{f}(a)" for f in _MATH.split()),
    *(f"math.{f}(a, q)" for f in ("fmod", "remainder", "atan2", "copysign", "hypot")),
    *(_CATCH.format(error) for error in _ERRORS.split()),
    "def same(value: ({})): return value\nsame(a)".format(", ".join(_TYPES)),
]
PYTHON += lines("""
    math.pi, math.e, math.tau, math.inf, math.nan, math.gamma(u[0]), int(math.gamma(5)), math.hypot(a, b, 2)
    math.log(u[0], 3), math.pow(u[0], b), math.pow(a, 2), math.remainder(3, 2), math.remainder(5, 2)
    math.pow(a, b)
    math.exp(900 * a)
    math.isclose(a, b, rel_tol=0.5), math.isclose(a, 0, abs_tol=0.5), math.fsum(x), math.dist(z, x[:2]), math.prod(x)
    math.factorial(5), math.comb(5, 2), math.perm(4, 2), math.gcd(12, 18), math.isqrt(17), math.prod(k, start=2)
    float(k[0]), float("inf"), float(), int(3 * a), int(-2.7), int(a > 0)
    bool(k[0]), bool([]), abs(p), abs(x), abs(-2)
    round(3 * a), round(2.5), round(p, 2), round(2675 / 1000, 2), round(0.125, 2)
    pow(p, 2), divmod(p, 0.3), divmod(k, 2), divmod(-7, 2)
    len(A), len([1]), len("ab"), len({1, 2}), len({}), x[slice(1, 3)], print(a, str(b), sep="") is None
    list(z), tuple(range(1, 9, 3)), list(set([1, 1, 0])), 2 in frozenset((1, 2)), callable(len), callable(a)
    list(enumerate(z, 1)), list(zip(x, z)), list(zip(z, z, strict=True)), list(map(max, x, u / 2)), list(reversed(x))
    list(filter(lambda v: v > 0, x)), list(filter(None, [0, 1])), next(iter(x)), next((v for v in x if v > 1), -1.0)
    sum(x), sum(A), sum([[1], [2]], []), sum(x > 0), any(x > 1), all(v > -1 for v in x), any([]), all([])
    min(x), max(a, b, 0.5), max(x, key=abs), min([], default=2), max(A, key=sum), max(range(4), key=lambda i: x[i])
    max(holes[0]), min(holes[0]), max((a, 1), (b, 2))
    sorted(x), sorted(x, key=abs, reverse=True), sorted(range(4), key=lambda i: k[i]), sorted(zip(k[:2], z))
    [isinstance(v, float) for v in (a, p, 1, k[0], x)], [isinstance(v, int) for v in (True, k[0], int(a), a > 0)]
    [isinstance(v, (np.floating, np.integer)) for v in (a, p, k[0])], isinstance(a, np.number)
    isinstance(x, np.ndarray), isinstance(a, np.ndarray)
    isinstance([], list), isinstance((), (dict, tuple)), isinstance("", str), isinstance(p > 0, bool)
    v = [a]; v.append(b); v.extend(z); v.insert(1, p); w = v.copy(); v.reverse(); v.pop(), v.pop(0), v, w
    v = [1, 2, 1, 3]; v.remove(1); w = list(x); w.sort(reverse=True); v, w, v.index(1), (a, b).index(max(a, b))
    v = [a, b, p]; del v[1]; w = [1]; w.clear(); v, w, list(k).count(0), (1, 2, 1).count(1)
    d = dict([("i", a)], j=b); d.update(n=p); d.setdefault("j", 0); d.pop("i"), d.get("i", 2), list(d.copy().values())
    d = {1: a, 2: b}; keys = d.keys(); d[3] = p; del d[1]; list(keys), len(keys), 2 in keys, list(d.items())
    "ab".startswith("a"), "ab".endswith(("a", "c")), " A".strip().lower() == "a", len(("a" + " b").upper().split())
    d = collections.deque(z, maxlen=3); d.append(a); d.append(b); d.appendleft(p); d.popleft(), list(d)
    d = collections.defaultdict(list); d[1].append(a); d[1].append(b); d[1], d[2], len(d)
    v = collections.namedtuple("N", "i j", defaults=[2])(a); v, v.j, v._replace(j=b), len(v._fields), v._asdict()["i"]
    v = types.SimpleNamespace(i=a); v.i += b; w = copy.copy(x); w += 1; v.i, x, w, copy.deepcopy(A)
    heapq.nsmallest(2, x), heapq.nlargest(2, x, key=abs), functools.reduce(operator.matmul, [A, P], x)
    functools.partial(np.clip, a_max=1)(x, 0), functools.partial(np.sum, axis=0)(A, axis=1)
    operator.add(a, b), operator.sub(a, b), operator.mul(a, b), operator.truediv(a, b), operator.pow(a, 2)
    operator.neg(a), operator.lt(a, b), operator.le(a, b), operator.gt(a, b), operator.ge(a, b), operator.eq(a, b)
    operator.ne(a, b), operator.itemgetter(1)(x), operator.itemgetter(0, 2)(x), operator.attrgetter("T")(A)
    list(itertools.combinations(x, 2)), list(itertools.combinations_with_replacement(z, 2)), list(itertools.pairwise(x))
    list(itertools.permutations(z)), list(itertools.product(z, (1,), repeat=2)), list(itertools.chain(z, [1]))
    list(itertools.accumulate(x)), list(itertools.accumulate(x, max, initial=0.0)), list(itertools.repeat(a, 2))
    list(itertools.islice(itertools.count(2, 3), 1, 4)), list(itertools.chain.from_iterable(R))
    list(itertools.starmap(max, A)), list(itertools.takewhile(lambda v: v > 0, x))
    statistics.mean(x), statistics.fmean(x), statistics.median(x), statistics.pvariance(x), statistics.pstdev(x)
    statistics.variance(x), statistics.stdev(x)
""")
PYTHON += paragraphs("""
    with np.errstate(divide="ignore"), warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("ignore", category=RuntimeWarning)
        warnings.warn("careful")
        np.seterr(all="warn")
        b = math.sqrt(a)
    b

    class Base(abc.ABC):
        size = 2
        @abc.abstractmethod
        def gain(self): ...
        @staticmethod
        def twice(v): return 2 * v
        @classmethod
        def sized(cls, v): return cls.size * v
        @property
        def half(self): return self.gain() / 2
    class Child(Base, object):
        size = 3
        def gain(self): return super().twice(a)
    Child().half, Child.sized(b), Child().twice(b)

    @dataclasses.dataclass(frozen=True)
    class Tuning:
        count: typing.ClassVar[int] = 7
        gain: float = 2.0
        floor: float = dataclasses.field(default=1.0)
        offset: np.ndarray = dataclasses.field(default_factory=lambda: x + 1)
    dataclasses.astuple(dataclasses.replace(Tuning(a), floor=b)), Tuning.count

    def doubled(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            return 2 * function(*args, **kwargs)
        return wrapper
    @doubled
    def scale(v, by=3):
        return v * by
    scale(a), scale(a, by=b)
""")

"""The gain of the classical designs from their definitions, in mpmath. Nothing here comes from hofz or SciPy."""

import mpmath
from mpmath import mpf

DIGITS = 80


def _elliptic_rational(order, discrimination):
    """R with R(1) = 1, from its zeros. The selectivity k follows from the degree equation, in terms of nomes."""
    k = mpmath.kfrom(q=mpmath.qfrom(k=discrimination) ** (mpf(1) / order))
    quarter = mpmath.ellipk(k**2)
    zeros = [mpmath.ellipfun("cd", (2 * i + 1) * quarter / order, k=k) for i in range(order // 2)]

    def unscaled(x):
        return x ** (order % 2) * mpmath.fprod((x**2 - zero**2) / (1 - (k * zero * x) ** 2) for zero in zeros)

    return lambda x: unscaled(x) / unscaled(mpf(1))


def _prototype(method, order, ripple_db, attenuation_db):
    ripple, stop = (mpmath.sqrt(10 ** (mpf(db) / 10) - 1) for db in (ripple_db, attenuation_db))
    if method == "bessel":
        terms = [
            mpmath.fac(2 * order - k) / (2 ** (order - k) * mpmath.fac(k) * mpmath.fac(order - k))
            for k in range(order + 1)
        ]
        unit = terms[0] ** (mpf(1) / order)
        return lambda x: terms[0] / abs(mpmath.fsum(term * (1j * x * unit) ** k for k, term in enumerate(terms)))
    rational = method == "ellip" and _elliptic_rational(order, ripple / stop)
    characteristic = {
        "butter": lambda x: x**order,
        "cheby1": lambda x: ripple * mpmath.cos(order * mpmath.acos(x)),
        "cheby2": lambda x: stop / mpmath.cos(order * mpmath.acos(1 / x)),
        "ellip": lambda x: ripple * rational(x),
    }[method]
    return lambda x: 1 / mpmath.sqrt(1 + abs(characteristic(x)) ** 2)


def gains(step, freqs):
    """Of a band step with an order, at a sample rate of 1."""
    with mpmath.workdps(DIGITS):
        gain = _prototype(step["method"], step["order"], step.get("ripple_db", 1), step.get("attenuation_db", 60))
        edges = [mpmath.tan(mpmath.pi * step[name]) for name in ("cutoff_hz", "low_hz", "high_hz") if name in step]
        found = []
        for freq in freqs:
            t = mpmath.tan(mpmath.pi * float(freq))
            x = t / edges[0] if len(edges) == 1 else abs(t - edges[0] * edges[1] / t) / (edges[1] - edges[0])
            found.append(float(gain(1 / x if step["op"] in ("highpass", "bandstop") else x)))
        return found

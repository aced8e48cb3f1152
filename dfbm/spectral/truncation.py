"""ε₁ in the Legendre basis: the norm of what truncating the covariance of fBm leaves out.

By Parseval ε₁² = ‖R‖² − ‖S̄‖². The two terms can agree to more digits than a float holds (19 at
H = 0.9, L = 4096), so both are computed in decimal arithmetic. That is cheap, because the entries
of S are rational in H and ‖S̄‖² takes O(L) operations. Throughout, β = 2H + 1 and T = 1.
"""

import math
from decimal import Context, Decimal, getcontext, localcontext


def _squared_norm(beta: Decimal) -> Decimal:
    """Return ‖R‖², from the paper's appendix."""
    # Its Γ(β)²/Γ(2β+1) is B(β, β)/2β. The beta integral is twice its part over [0, ½], where the
    # binomial series gains a bit with every term.
    series, term = Decimal(0), Decimal(1)
    for k in range(4 * getcontext().prec):
        series += term / (beta + k)
        term *= (k + 1 - beta) / (2 * k + 2)
    return (2 * beta + 1) / (4 * beta * (2 * beta - 1)) - series / (beta * 2**beta)


def _squared_block_norm(beta: Decimal, order: int) -> Decimal:
    """Return ‖S̄‖²."""
    # With u = Γ(β) P^(−β) / √((2i+1)(2j+1)), the recurrence down the diagonals solves to
    # u_ij = u_(n,0) h(i+j) / h(n), where n = i − j. Only even n enter S. Along one diagonal
    # (2i+1)(2j+1) = (i+j+1)² − n², so its sum of squares is a difference of two running sums.
    h, plain, weighted = [Decimal(1)], [Decimal(0)], [Decimal(0)]
    for s in range(2, 2 * order, 2):
        h.append(h[-1] * (s - 1 - beta) / (s + 1 + beta))
        plain.append(plain[-1] + h[-1] ** 2)
        weighted.append(weighted[-1] + (h[-1] * (s + 1)) ** 2)

    # Row and column 0 also hold F^(2H), here divided by √(2n+1).
    u, power = 1 / (beta * (beta + 1)), 1 / beta
    total = (power - u) ** 2 + u**2 * weighted[-1]
    for n in range(1, order):
        u *= (beta - n + 1) / (beta + n + 1)
        power *= (beta - n) / (beta + n)
        if n % 2:
            total += 2 * (2 * n + 1) * (power / 2) ** 2
        else:
            first, last = n // 2, order - 1 - n // 2
            inner = weighted[last] - weighted[first] - n * n * (plain[last] - plain[first])
            total += 2 * ((2 * n + 1) * (power / 2 - u) ** 2 + (u / h[first]) ** 2 * inner)
    return total


def truncation_error(hurst: float, order: int) -> float:
    """Return ε₁ on [0, 1], to the full precision of a float."""
    # ε₁ vanishes in proportion to H and to 1 − H, which costs that many digits twice over.
    digits = 60 - 2 * math.floor(math.log10(min(hurst, 1 - hurst)))
    with localcontext(Context(prec=digits)):
        beta = 2 * Decimal(hurst) + 1
        return float((_squared_norm(beta) - _squared_block_norm(beta, order)).sqrt())

"""The distributions behind intervals and tests. SciPy is slow to import, so it waits for a call."""

NORMAL_95 = 1.959963984540054


def student_quantile(freedom: float, confidence: float = 0.95) -> float:
    """How many estimated standard errors each side of a mean give this confidence."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + confidence) / 2))


def chi_squared_tail(freedom: float, value: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, value))

"""The library's own exception."""


class NoClosedForm(NotImplementedError):
    """The dictionary has no exact formula for this kernel under these measures.

    `discretize` replaces a measure by a quadrature rule, which works with every kernel.

    Examples:
        >>> try:
        ...     double_mean(kernels.Brownian(), measures.Cauchy())
        ... except NoClosedForm:
        ...     print("no formula")
        no formula
    """

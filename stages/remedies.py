"""The advice that the messages of several stages share."""

SET_A_FAMILY = (
    "set source.family: negative_binomial or poisson for counts, binomial for positives out of "
    "some trials, or tweedie for amounts with zeros"
)
"""What to do where values are not Gaussian under any transform."""

"""`expectation` and `distribution`: answers from samples, with errors that allow for dependence.

values        a functional's results on any source, as one table for each chunk
form          the names and labels of that table's columns
dependence    which samples depend on one another, and the standard error that follows
means         the sums behind the means; with `rarity`, `controls`, `transform` and `tolerance`
histogram     bins, and exact counts in them
quantiles     a sketch of the values, and the quantiles from a second pass
"""

"""The public results, in the form that statsmodels users expect."""

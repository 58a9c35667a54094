"""Methods for covariates that react to earlier responses."""

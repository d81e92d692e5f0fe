"""The error of an estimate: models of the means and variances, the bias, and checks of the bias."""

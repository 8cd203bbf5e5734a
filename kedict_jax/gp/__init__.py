"""A Gaussian process given observations: its likelihood, its hyperparameters and its posterior."""

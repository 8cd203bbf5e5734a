"""The priors that quadrature chooses for itself."""

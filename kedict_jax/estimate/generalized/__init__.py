"""Generalised linear models: float64 work on the host, around one regression."""

"""How a call runs. No other package touches JAX's internals, and this one knows of no model."""

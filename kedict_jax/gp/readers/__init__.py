"""Other libraries' models. Each file has a function `read`, and is imported only for its models."""

"""The marginal likelihood of a model, and expectations under its posterior."""

from kedict_jax.bq.evidence.integral import log_evidence
from kedict_jax.bq.evidence.result import Expectation, LogEvidence, Part

__all__ = ["Expectation", "LogEvidence", "Part", "log_evidence"]  # pickles name the classes here

"""The risk-averse learner, and the risk-neutral baselines to hold it against."""

from risk_rl.agents.qbrm import QBRMAgent
from risk_rl.agents.stepsizes import Adaptive, Harmonic, Polynomial

__all__ = ["Adaptive", "Harmonic", "Polynomial", "QBRMAgent"]

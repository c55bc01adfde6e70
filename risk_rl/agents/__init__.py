"""The risk-averse learner."""

from risk_rl.agents.qbrm.agent import QBRMAgent
from risk_rl.agents.qbrm.stepsizes import Adaptive, Harmonic, Polynomial

__all__ = ["Adaptive", "Harmonic", "Polynomial", "QBRMAgent"]

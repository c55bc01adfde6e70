"""The learners: one guards each step, and one the episode's total."""

from risk_rl.agents.deep.agent import DeepAgent
from risk_rl.agents.qbrm.agent import QBRMAgent
from risk_rl.agents.qbrm.stepsizes import Adaptive, Harmonic, Polynomial
from risk_rl.agents.static.agent import StaticAgent

__all__ = ["Adaptive", "DeepAgent", "Harmonic", "Polynomial", "QBRMAgent", "StaticAgent"]

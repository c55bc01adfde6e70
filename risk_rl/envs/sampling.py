class RiskDirectedSampling: pass

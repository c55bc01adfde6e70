"""Settings, a training run in its folder, its summary, and sweeps of many runs."""

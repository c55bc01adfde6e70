"""The paper's learner. `algorithm` has its steps, and `agent` is what a user holds."""

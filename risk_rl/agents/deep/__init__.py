"""The learner of a static objective on any env. stable-baselines3 does the learning.

agent       What a user holds.
options     The algorithm's arguments, checked and saved.
copies      As many envs to step as can be made from what the user gave.
encoding    Observations and actions as a network has them.
setting     What a policy needs to know of its env.
statistics  The usual size of rewards, by which they are centred and scaled.
shaped_env  Those envs as one VecEnv, with the reward of `envs.shaping`.
algorithms  The library's learners, set up to need no tuning.
training    One of those on that env, with checks of its policy on the way.
snapshots   Policies as plain arrays, and which of them to keep.
"""

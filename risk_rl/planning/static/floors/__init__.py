"""The best plan that keeps a floor.

Every floor is one of the `trades` between the mean and some measure of *safety*, so the plans worth
having are those with the best mean + multiplier * safety. `frontier` searches the multiplier on one
of the `grounds`. It then `splices` the two plans on either side of the floor, or on a tiny problem
goes on by `branching`. All that rests on the draws that planning saw, so `keeping` checks the
result on other luck, and aims again.
"""

"""Any env, single or vector, as one kind of thing that runs episodes.

drivers      The three ways in which envs are stepped: alone, by Gymnasium, by stable-baselines3.
lanes        What everything else uses: an episode in each *lane*. A single env is one lane.
running      Whole episodes in all lanes, for their totals.
translation  From an env's numbers for states and actions to a policy's, by what they mean.
"""

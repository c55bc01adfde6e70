"""The learner for the total: it keeps each cell's outcomes (`memory`), and plans on them."""

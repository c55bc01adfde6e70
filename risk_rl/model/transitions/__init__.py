"""What the cells of a log mean. It imports pandas, so `read_log` imports it only when called.

`finding` picks the sheets and columns, and `values` reads their numbers and flags. `boundaries`
puts the rows in order, and `numbering` numbers the states and actions.
"""

"""The one reader of users' tables. Logs and prices only give the columns their meaning.

`sources` opens paths and archives, within the `limits`, and tells each file's format by its
content. `text` and `workbooks` give a `Grid` of text cells, and `json_tables` and `frames` a
`Frame` of values. `headers` cuts the `Table` out of a grid, and `numbers` reads a column of it.

It imports pandas, which is slow to load, so the core imports it only when there is a table to read.
"""

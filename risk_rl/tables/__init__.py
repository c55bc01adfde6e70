"""The one reader of users' tables. Logs and prices only give the columns their meaning.

`sources` opens paths and archives, within the `limits`, and tells each file's format by its
content. `delimited` and `workbooks` give a `TextSheet` of text cells, and `json_tables` and
`dataframes` a `Frame` of values. `headers` cuts the `HeadedTable` out of a grid, and `numbers`
reads a column of it. It imports pandas, which is slow to load, so the core imports it only when
there is a table to read.
"""

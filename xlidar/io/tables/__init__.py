"""The formats that tables of field plots come in.

In goes a file; out comes a `Table` that is the same from every format, and then an array for each
column. Read `table.py` first.

File to table: `delimited` and `workbook` give rows, out of which `rows` cuts the table, with
`row_names` for those from R; `typed` reads Parquet, vector files and GeoDataFrames, whose points
and outlines `geometry` checks.

Table to arrays: `labels` knows the columns that name rows; `columns` gives each column its type,
by way of `numerals` and `dates`; `codes` finds missing values; `places` settles the coordinates and
their CRS, and `zones` brings eastings into one UTM zone.
"""

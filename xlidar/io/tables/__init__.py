"""The formats that plots come in.

In goes a file; out comes a `Table` of text cells that is the same from every format, and then an
array for each column. Read `table.py` first. `rows` reads text and workbooks; `typed` reads
Parquet and vector files; `columns` gives each column its type; `zones` brings eastings into one UTM
zone.
"""

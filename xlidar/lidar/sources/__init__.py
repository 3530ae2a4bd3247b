"""From plots and files of any kind of LiDAR, at one date or several, to a cube and its grids.

Each step is a public reader's or `combine`'s. Read `flights.py` first.
"""

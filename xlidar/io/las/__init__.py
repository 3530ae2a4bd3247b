"""LAS, LAZ and COPC files go in, and vertical profiles at sites or on a grid come out.

Read `clouds` first. It places the `las_files`, whose CRS comes from `header_crs`. A `las_survey`
streams them without `duplicates`, and turns z into height, if need be through `ground`. What it
measures may be kept in a `cache`.
"""

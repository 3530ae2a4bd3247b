"""LAS, LAZ and COPC files go in, and vertical profiles at sites or on a grid come out.

Read `clouds` first. It places the `las_files`, which rest on `header_crs` and `decoding`. An
`inspection` of `samples` finds out what their z means (`vertical`). A `las_survey` then streams
them without `duplicates`, checks their `agreement` through their `surfaces`, turns z into height
through `ground` or `terrain`, and leaves out what is not forest (`classes`, `screening`). What it
measures may be kept in a `cache`.
"""

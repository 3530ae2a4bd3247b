"""LAS, LAZ and COPC files go in, and vertical profiles at sites or on a grid come out.

Read `reader.py` first, which has `read_las`. It works in three steps.

- Headers. `las_files.py` describes each file and reads its returns, and `classes.py` says what each
  class of return counts as.
- Samples. `inspection.py` looks at a sample of each file (`samples.py`), to find the unit of z and
  whether it is height or elevation (`vertical.py`).
- One pass over the returns, in `survey.py`. It drops repeated returns (`duplicates.py`), checks
  that neighbouring files agree (`agreement.py`, through the summaries of `surfaces.py`), turns z
  into height (`ground.py` or `terrain.py`), and leaves out what is not forest (`screening.py`).

`spool.py` holds returns that wait for a later file, and `cache.py` keeps what was measured.
"""

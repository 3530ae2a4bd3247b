"""`Fit.report`: a fit, with any maps, areas and validation, goes in, and one HTML file comes out.

Read `page.py` first. It gathers the parts, and the files in `templates/` word them. `workbook.py`
writes the page's table of areas for a spreadsheet.
"""

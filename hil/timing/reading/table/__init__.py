"""Tables of numbers, however they were saved.

`reader` runs the steps. `dialect` finds how the rows are written, `file_metadata` and `column_headings` read
the text above them, `columns` chooses the readings and the times, `rows` parses the body, and `series` keeps
one of several series.
"""

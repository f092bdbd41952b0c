"""Tables of numbers, however they were saved. Layouts import what they need from here.

`reader` runs the steps. `dialect` finds how the rows are written, `file_metadata` and `column_headings` read
the text above them, `columns` chooses the readings and the times, and `rows` parses the body.
"""

from hil.timing.reading.table.dialect import COMMENT, GROUPED
from hil.timing.reading.table.file_metadata import Metadata
from hil.timing.reading.table.reader import read_table

__all__ = ["COMMENT", "GROUPED", "Metadata", "read_table"]

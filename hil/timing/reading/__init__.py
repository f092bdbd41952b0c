"""Capture files, recognised by their content and turned into records.

`capture.read_capture` takes three steps. `stream` unpacks and decodes the file. A layout from `formats` reads
its numbers into `Readings`, often through `table` or `daemon_logs`, and with `bulk` for a long clean body.
`conversion` then turns those into evenly spaced time error.
"""

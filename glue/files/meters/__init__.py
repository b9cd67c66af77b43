"""Reading what utilities, loggers and home-automation systems export from power meters.

`header` and `layout` find the columns, `survey` reads the file once to learn how it is written,
`channels` chooses the values, `readings` reads it again into `stage`, `trends` and `intervals`
judge the sorted readings, and `rows` adds them up for the database.
"""

from waypost.files.meters.description import describe
from waypost.files.meters.meter_file import MeterFile, open_meter_file
from waypost.files.meters.options import MeterOptions

__all__ = ["MeterFile", "MeterOptions", "describe", "open_meter_file"]

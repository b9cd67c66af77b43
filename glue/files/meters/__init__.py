"""Reading what utilities, loggers and home-automation systems export from power meters.

`formats` makes a `sheet` of any file, and `layout` finds its columns. `survey` reads it once to
learn how it is written, `channels` chooses among its `series`, and `readings` reads it again into
`stage`, with times from `placing`. `totals`, `trends` and `intervals` judge the sorted readings.
`store` hands the numbers to the database, which decides what energy they are.
"""

from waypost.files.meters.description import describe, warnings
from waypost.files.meters.meter_file import MeterFile, open_meter_files
from waypost.files.meters.options import MeterOptions
from waypost.files.meters.placing import Lookups

__all__ = ["Lookups", "MeterFile", "MeterOptions", "describe", "open_meter_files", "warnings"]

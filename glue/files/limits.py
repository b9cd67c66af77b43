"""The limits on a file. Each is stated in docs/guides/files.md."""

MIB = 1024 * 1024

MAX_FILE_BYTES = 16 * 1024 * MIB
MAX_EXPANSION = 200  # A compressed file may grow this many times over...
FREE_EXPANSION_BYTES = 16 * MIB  # ...and to this size whatever its own.
MAX_MEMBERS = 200  # Files of a zip that are read together.
MAX_DOCUMENT_BYTES = 16 * MIB  # JSON that wraps its readings in one object.
MAX_LINE_CHARACTERS = MIB  # Also one JSON value.
MAX_COLUMNS = 16_384
MAX_LINES_PER_ROW = 50
HEADER_SEARCH_ROWS = 100
MAX_SHEET_ROWS = 1_048_576
MAX_WORKBOOK_TEXT_BYTES = 64 * MIB  # Shared strings and styles, which are held in memory.
MAX_DEVICES = 10_000  # Meters or readers in one file.
MAX_MAP_BYTES = 4 * MIB
MAX_CHANNELS = 1000  # Columns of numbers, times the registers and units that rows name.
MAX_ROWS_PER_TIME = 1000  # Of one meter and register.

"""What a file may claim. Each limit is checked before any memory is set aside."""

from subbeam.core.errors import InputError

MOST_CHANNELS = 4096
MOST_CELLS = 1 << 20
MOST_LOOKS = 4096  # of a scan, that are remembered
MOST_PULSE_BYTES = 256 << 20
MOST_BLOCK_BYTES = 256 << 20
MOST_HEADER_BYTES = 64 << 20
# Checksums are verified up to this size. Beyond it, that would hold up the first report.
MOST_VERIFIED_BYTES = 64 << 20
MOST_VARIABLES = 10_000
# Deflate cannot do better than this, so a larger claim is false.
MOST_COMPRESSION = 1032
# Large enough to hide the Python around a block, and small enough that the few on each link add little delay.
USUAL_BLOCK_BYTES = 4 << 20
SAMPLE_BYTES = 8
# Leaves room to add to a pulse number or a time in int64.
LARGEST_NUMBER = 1 << 62
SLOWEST_PULSE_RATE_HZ = 1e-2


def check_limit(what: str, value: int, most: int, cure: str = "The file may be damaged.") -> None:
    if value > most:
        raise InputError(f"{what} is {value:,}, and the limit is {most:,}. {cure}")


def check_pulse(cells: int, channels: int, where: object) -> None:
    """Refuses a pulse that is empty or larger than we hold."""
    if cells < 1 or channels < 1:
        raise InputError(f"{where} has {cells} cells of {channels} channels, so it holds no samples.")
    cure = "Check the order of the axes, or split the data."
    check_limit(f"The number of channels in {where}", channels, MOST_CHANNELS, cure)
    check_limit(f"The number of cells in {where}", cells, MOST_CELLS, cure)
    check_limit(f"The size in bytes of one pulse of {where}", cells * channels * SAMPLE_BYTES, MOST_PULSE_BYTES, cure)


def check_version(version: object, newest: int, where: object) -> None:
    """Refuses a stored format that is later than we know."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1 or version % 1:
        raise InputError(f"{where}: version must be a whole number from 1, not {version!r}.")
    if version > newest:
        raise InputError(f"{where} is of version {version}, and this subbeam reads up to {newest}. Upgrade subbeam.")

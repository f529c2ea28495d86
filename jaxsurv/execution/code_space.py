"""How much room a process has left for compiled code.

Each program holds some hundreds of memory mappings, and Linux allows a process 65,530 by default.
At that limit the compiler does not raise an error: it ends the process.
"""

from pathlib import Path

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_SAFE_SHARE = 0.7


def is_short() -> bool:
    """Whether most of the mappings are in use. False where the system does not say."""
    try:
        return _MAPPINGS.read_bytes().count(b"\n") > _SAFE_SHARE * int(_LIMIT.read_text())
    except (OSError, ValueError):
        return False

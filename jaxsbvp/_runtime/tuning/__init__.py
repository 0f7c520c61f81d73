"""Hints to XLA, and rewrites of the user's functions. None changes an answer beyond rounding.

`JAXSBVP_TUNING=0` in the environment turns them all off. To measure one, name it after a minus
sign, as in `JAXSBVP_TUNING=-sines`. docs/performance.md lists what each gains.
"""

import os

# With the factor by which it speeds up the workload that it suits best.
TRICKS = (
    "fusion",  # 2.5
    "compiler options",  # 1.5, in the wait
    "entries",  # 4.7
    "sines",  # 3.8
    "sharing",  # 2.3
    "settling",  # 2.3
    "transposes",  # 1.2, under jit
)

_SETTING = os.environ.get("JAXSBVP_TUNING", "").strip()


def is_on(trick: str) -> bool:
    assert trick in TRICKS
    return _SETTING not in ("0", f"-{trick}")

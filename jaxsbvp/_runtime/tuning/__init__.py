"""Hints to XLA, and rewrites of the user's functions. None changes an answer beyond rounding.

`JAXSBVP_TUNING=0` in the environment turns them all off. To measure one, name it after a minus
sign, as in `JAXSBVP_TUNING=-sines`. docs/performance.md lists what each gains.
"""

import os

TRICKS = ("fusion", "compiler options", "entries", "sines", "sharing", "settling", "transposes")

_SETTING = os.environ.get("JAXSBVP_TUNING", "").strip()


def is_on(trick: str) -> bool:
    assert trick in TRICKS
    return _SETTING not in ("0", f"-{trick}")

"""With this folder on PYTHONPATH, Python starts as on a platform that has no wheels of these packages."""

import sys

sys.modules["pymetis"] = None
sys.modules["pyamg"] = None

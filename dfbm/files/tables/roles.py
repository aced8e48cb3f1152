"""The usual names of columns, in tracking, simulation and finance."""

import re
from collections.abc import Sequence
from functools import lru_cache

from dfbm.files.recognition import is_hurst_name, is_time_name


def _ranked(*patterns: str) -> tuple[re.Pattern[str], ...]:
    return tuple(map(re.compile, patterns))


_UNIT = r"(?:[mun]?s|secs?|seconds?|min|minutes?|hours?|days?|years?|utc)"
_NUMBERED = r"(?:id|n|no|nr|num|number|name|index|idx|label)"
_PATH = (
    r"(?:particle|track|trajectory|traj|path|sample|run|member|reali[sz]ation|rep|replicate|"
    r"replication|sim|simulation|trial|series|walker|walk|cell|bead|object|molecule|subject|scenario)"
)
_CALENDAR = (
    r"(?:trade|trading|obs|observation)?(?:date|datetime|timestamp)s?(?:utc|m?s)?|datum|fecha|ds|"
    r"(?:unix|epoch)(?:time)?(?:m?s)?|(?:open|gmt|local)time"
)

# Within each role, an earlier pattern is the likelier.
TIME = _ranked(
    rf"(?:pos|position)t|(?:t|time|elapsed|elapsedtime){_UNIT}?|seconds",
    _CALENDAR,
    rf"(?:frame|step|timestep|timepoint|timeindex|slice|tick|iteration|day|week|period)s?{_NUMBERED}?",
    r"year|yr|jahr",
)
PATH = _ranked(
    rf"{_PATH}{_NUMBERED}?|tid|ticker|symbol|asset|stock",
    r"id",
    r"name|variable|key|group|label|seed|.+id",
)
COMPONENT = _ranked(r"component|coordinate|coord|axis|dim|dimension")
COORDINATE = _ranked(
    r"(?:pos|position|centroid|(?:location)?(?:center|centre)|coord)?[xyz]"
    r"(?:pos|position|coord|u|[uµμnm]?m|px)?"
)
VALUE = _ranked(r"values?|val|pos|position|paths?|fbm|bh?")
QUANTITY = _ranked(
    r"open|high|low|(?:adj|adjusted)?close|last|bid|ask|vwap|price|volume|vol|turnover|returns?|"
    r"rets?|logprice|cpi|gdp|inflation|unemployment|"
    r"logreturns?|dividends?|marketcap|volatility|variance|rate|yield|temp|temperature|pressure|"
    r"humidity|wind|windspeed|rain|rainfall|precipitation|flow|discharge|level|height|weight|"
    r"velocity|speed|acceleration|force|energy|voltage|current|power|position|angle|"
    r"(?:raw)?mass|size|ecc|signal|ep|quality|radius|area|(?:mean|max|total)?intensity|snr"
)
TOTAL = re.compile(
    r"(?:(?:grand|sub|column|row) ?)?(?:totals?|sum|summe|gesamt|mean|average|avg|median|std|"
    r"stdev|std\.? ?dev\.?|sd|min|max|count|all):?|Σ",
    re.IGNORECASE,
)


@lru_cache(maxsize=1024)
def _key(name: str) -> str:
    """Without its case, its punctuation and a unit in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", name[:200].lower())


def rank(names: Sequence[str], role: Sequence[re.Pattern[str]]) -> int | None:
    """How likely a column of these names is to have the role, from 0; None if it is not."""
    if role is TIME and any(map(is_time_name, names)):
        return 0
    keys = [_key(name) for name in names]
    return next((i for i, pattern in enumerate(role) if any(map(pattern.fullmatch, keys))), None)


def has(names: Sequence[str], role: Sequence[re.Pattern[str]]) -> bool:
    return rank(names, role) is not None


def is_calendar(names: Sequence[str]) -> bool:
    """Whether numbers under these names count from no origin of the paths'."""
    return rank(names, TIME) in (1, 3)


def is_measure(names: Sequence[str]) -> bool:
    """Whether whole numbers under these names are values, or a part of a date."""
    return has(names, COORDINATE + VALUE + _ranked("month|quarter|hour|minute|second"))


def axis(name: str) -> str:
    """x, y or z, from the name of a coordinate."""
    return re.sub("[^xyz]", "", _key(name).removesuffix("px"))[:1] or name


def is_hurst(names: Sequence[str]) -> bool:
    return any(map(is_hurst_name, names))


def stem(name: str) -> str | None:
    """What p0, p1, … have in common. None for a name with no number in it."""
    return re.sub(r"[-+]?[\d.,]+(?:e[-+]?\d+)?", "0", name) if re.search(r"\d", name) else None

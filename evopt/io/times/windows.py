"""The names that Windows gives time zones. Despite the word "Standard", they follow summer time."""

import re
from collections.abc import Mapping

REGIONS = {
    **{"gmt": "Europe/London", "greenwich": "Atlantic/Reykjavik", "romance": "Europe/Paris"},
    **{"w europe": "Europe/Berlin", "central europe": "Europe/Budapest", "central european": "Europe/Warsaw"},
    **{"e europe": "Europe/Chisinau", "fle": "Europe/Helsinki", "gtb": "Europe/Bucharest"},
    **{"eastern": "America/New_York", "central": "America/Chicago", "mountain": "America/Denver"},
    **{"pacific": "America/Los_Angeles", "us mountain": "America/Phoenix", "alaskan": "America/Anchorage"},
    **{"hawaiian": "Pacific/Honolulu", "atlantic": "America/Halifax", "newfoundland": "America/St_Johns"},
    **{"aus eastern": "Australia/Sydney", "e australia": "Australia/Brisbane", "tasmania": "Australia/Hobart"},
    **{"cen australia": "Australia/Adelaide", "aus central": "Australia/Darwin", "w australia": "Australia/Perth"},
    **{"new zealand": "Pacific/Auckland", "china": "Asia/Shanghai", "korea": "Asia/Seoul", "india": "Asia/Kolkata"},
    **{"south africa": "Africa/Johannesburg", "e south america": "America/Sao_Paulo", "arabian": "Asia/Dubai"},
}
KEY_NAME = re.compile(r"([a-z][a-z. ]*?) (?:(?:standard|daylight) time(?! \(mexico)|time \(us)")
DISPLAY_NAME = re.compile(r"\((?:utc|gmt)(?:[-+][0-9:]+)?\) ([a-z, ]+)")


def windows_zone(text: str, zones: Mapping[str, str]) -> str | None:
    """The zone meant by "Romance Standard Time" or "(UTC+01:00) Brussels, Paris". `zones` is keyed in lower case."""
    text = " ".join(text.lower().split())
    found = KEY_NAME.search(text) or DISPLAY_NAME.search(text)
    for place in found[1].replace(".", "").split(",") if found else ():
        city = f"/{place.strip().replace(' ', '_')}"
        if name := REGIONS.get(place) or next((zones[key] for key in zones if key.endswith(city)), None):
            return name
    return None

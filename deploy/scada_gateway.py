"""Pass SCADA values on to phasord, through a Redis stream.

    your-scada-client | python scada_gateway.py redis://127.0.0.1:6379/0 points.csv

Each line of the input is `tag,value` or `tag,value,quality`. `points.csv` says what each tag measures, in the
columns `name` (the tag), `kind`, `bus`, `to_bus`, `circuit` and `sigma`. For OPC UA, DNP3, IEC 104 or ICCP, call
`send` from your client's handler of changes, and once a minute for every point.
"""

import csv
import sys
import time
from pathlib import Path

import redis

client = redis.Redis.from_url(sys.argv[1], protocol=2)
with Path(sys.argv[2]).open(encoding="utf-8-sig", newline="") as file:
    points = {row["name"]: row for row in csv.DictReader(file, restval="")}


def send(tag: str, value: str, quality: str = "good") -> None:
    """Give the source's own time instead, if it has one."""
    entry = {**points[tag], "time": f"{time.time():.3f}", "value": value, "quality": quality}
    try:
        client.xadd("phasord:scada", entry, maxlen=50 * len(points), approximate=True)
    except (redis.ConnectionError, redis.TimeoutError) as error:
        print(f"{tag} is lost: {error}", file=sys.stderr)


for cells in csv.reader(sys.stdin):
    if len(cells) > 1 and cells[0] in points:
        send(*cells[:3])

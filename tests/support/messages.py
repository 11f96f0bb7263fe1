"""Messages as their senders write them, each with its samples as (seconds after T, value, flag)."""

import json

from ingest.samples import Flag

T = 1781492400
PLAIN = {"tag": "NW01_TA", "timestamp": T, "value": 1.5}


def pubsub(field):
    return {
        "MessageType": "ua-data",
        "Messages": [{"Timestamp": "2026-06-15T03:00:00Z", "Payload": {"NW01_TA": field}}],
    }


TELEGRAF = {"fields": {"NW01_TA": 193.41, "Quality": "OK (0x0)"}, "name": "opcua", "timestamp": T}


SHAPES = [
    ({"tag": "NW01_TA", "timestamp": "2026-06-15T03:00:08Z", "value": 184}, [(8, 184, Flag.GOOD)]),
    (
        [{"tag": "nw01_ta", "timestamp": T * 1000, "value": None}, {"tag": "X", "timestamp": T, "value": 1}],
        [(0, None, Flag.NOT_A_NUMBER)],
    ),
    ({"tag": "NW01_TA", "timestamp": T, "value": True}, [(0, None, Flag.NOT_A_NUMBER)]),
    (TELEGRAF, [(0, 193.41, Flag.GOOD)]),
    ({"metrics": [TELEGRAF]}, [(0, 193.41, Flag.GOOD)]),
    (
        rf"opcua,id=ns\=2;s\=NW01_TA NW01_TA=193.41,"
        rf'Quality="StatusBadSensorFailure (0x808C0000)" {T + 10}000000000',
        [(10, 193.41, Flag.BAD_QUALITY)],
    ),
    (f"m NW01_TA=7i {T}\nm NW01_TA=8 {T + 1}", [(0, 7, Flag.GOOD), (1, 8, Flag.GOOD)]),
    (
        {"timestamp": 1, "values": [{"id": "Field.PLC1.NW01_TA", "v": 1.5, "q": False, "t": T * 1000 + 500}]},
        [(0.5, 1.5, Flag.BAD_QUALITY)],
    ),
    (pubsub({"Value": 1.5, "SourceTimestamp": "2026-06-15T02:59:59.5000003Z"}), [(-0.5, 1.5, Flag.GOOD)]),
    (pubsub({"StatusCode": {"Symbol": "BadSensorFailure", "Code": 2156658688}}), [(0, None, Flag.BAD_QUALITY)]),
    (pubsub({"Value": {"Type": 11, "Body": 2.5}, "Status": 0x40900000}), [(0, 2.5, Flag.UNCERTAIN_QUALITY)]),
    (pubsub(2.5), [(0, 2.5, Flag.GOOD)]),
    ({"MessageType": "ua-metadata", "MetaData": {}}, []),
    ({"MessageType": "ua-data", "Messages": [{"MessageType": "ua-keepalive"}]}, []),
    (pubsub({"Type": 19, "Body": 2156658688}), [(0, None, Flag.BAD_QUALITY)]),
    (pubsub({"UaType": 19, "Value": {"Code": 2156658688}}), [(0, None, Flag.BAD_QUALITY)]),
    (pubsub({"Value": 1.5, "ServerTimestamp": "2026-06-15T03:00:02Z"}), [(2, 1.5, Flag.GOOD)]),
    (
        {
            "MessageType": "ua-data",
            "Messages": [
                {"Timestamp": T, "Status": 2156658688, "Payload": {"NW01_TA": 1.5, "X": {"Status": 2156658688}}}
            ],
        },
        [(0, 1.5, Flag.GOOD)],
    ),
    (
        {
            "NodeId": "nsu=http://plant/;s=NW01_TA",
            "DisplayName": "NW01_TA",
            "Value": {"Value": 1.5, "SourceTimestamp": "2026-06-15T03:00:00Z"},
        },
        [(0, 1.5, Flag.GOOD)],
    ),
    ({"fields": {"NW01_TA": 1.5, "quality": "Bad (0x808C0000)"}, "timestamp": T}, [(0, 1.5, Flag.BAD_QUALITY)]),
    (
        {"fields": {"NW01_TA": 1.5}, "tags": {"Quality": "Bad (0x808C0000)"}, "timestamp": T},
        [(0, 1.5, Flag.BAD_QUALITY)],
    ),
    ({"schema": {"type": "struct"}, "payload": PLAIN}, [(0, 1.5, Flag.GOOD)]),
    ("\0\0\0\0\7" + json.dumps(PLAIN), [(0, 1.5, Flag.GOOD)]),
]

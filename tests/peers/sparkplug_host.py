"""Prints each Sparkplug message as a line of JSON, once pysparkplug has decoded it.

Usage: sparkplug_host.py PORT; or PORT TOPIC METRIC, to send a command that sets the metric.
"""

import json
import sys

import pysparkplug as psp
from google.protobuf.json_format import MessageToDict
from paho.mqtt import client as mqtt
from paho.mqtt import publish
from paho.mqtt.subscribeoptions import SubscribeOptions
from pysparkplug import _protobuf

port = int(sys.argv[1])
if len(sys.argv) > 2:
    now = psp.get_current_timestamp()
    metric = psp.Metric(timestamp=now, name=sys.argv[3], datatype=psp.DataType.BOOLEAN, value=True)
    command = psp.NCmd(timestamp=now, metrics=(metric,))
    publish.single(sys.argv[2], command.encode(include_dtypes=True), qos=1, port=port, hostname="127.0.0.1")
    sys.exit()


def show(_client, _data, message):
    kind, *rest = message.topic.split("/")[2:]
    if kind == "NCMD" or "/STATE/" in message.topic:
        return
    decoded = psp.Message.from_mqtt_message(message).payload
    line = {
        "topic": message.topic,
        "kind": kind,
        "device": "".join(rest[1:]),
        "qos": message.qos,
        "retain": bool(message.retain),
        "values": {it.name: None if it.is_null else it.value for it in getattr(decoded, "metrics", ())},
        "raw": MessageToDict(_protobuf.Payload.FromString(message.payload), preserving_proto_field_name=True),
    }
    print(json.dumps(line), flush=True)


host = mqtt.Client(protocol=mqtt.MQTTv5)
host.on_message = show
host.on_subscribe = lambda *_: print("{}", flush=True)
host.connect("127.0.0.1", port)
host.subscribe("spBv1.0/#", options=SubscribeOptions(qos=2, retainAsPublished=True))
host.loop_forever()

"""Prints each alarm that is not normal. Usage: alarm_subscriber.py HOST PORT"""
import json
import sys

from paho.mqtt import client, subscribe

def show(_client: client.Client, _data: None, message: client.MQTTMessage) -> None:
    if message.payload and (alarm := json.loads(message.payload))["state"] != "normal":
        print(*(alarm[key] for key in ("time", "severity", "gateway", "channel", "rule", "state")))

subscribe.callback(show, "peroxd/+/channel/+/alarm/+", 1, hostname=sys.argv[1], port=int(sys.argv[2]))

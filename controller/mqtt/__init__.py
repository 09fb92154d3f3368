"""MQTT: the topics and their payloads, a connection that heals itself, and a broker to embed."""

from controller.mqtt.link import Delivery, Link
from controller.mqtt.topics import BadMessageError, decode, encode

__all__ = ["BadMessageError", "Delivery", "Link", "decode", "encode"]

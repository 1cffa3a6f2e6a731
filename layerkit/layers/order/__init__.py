"""Layers that put a group's messages in order. They work over any broadcast."""

LAYERS = {"sender-order": "sender_order:SenderOrder"}

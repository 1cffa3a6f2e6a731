"""Publish/subscribe by random walks over an overlay."""

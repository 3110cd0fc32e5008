"""Layers and inclusions from the low-frequency limit of surface fields."""

"""Bluetooth: scanning and configuring beacons."""

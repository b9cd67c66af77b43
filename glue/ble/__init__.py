"""Bluetooth for installers: scan for beacons, configure them, and follow the lock."""

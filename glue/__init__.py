"""Waypost: a PostgreSQL backend for BLE beacons, RFID readers and power meters."""

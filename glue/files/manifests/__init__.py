"""Warehouse files, read into the lines that `iot.ingest_manifest` takes."""

from waypost.files.manifests.manifest import INGEST, SETTINGS, Manifest, Reading, read_manifest

__all__ = ["INGEST", "SETTINGS", "Manifest", "Reading", "read_manifest"]

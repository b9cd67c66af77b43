from tests.shipments.conftest import site

__all__ = ["site"]

"""Sends one notice through Apprise."""

import logging
from typing import TYPE_CHECKING

from waypost.notify.sender import Undelivered

if TYPE_CHECKING:
    from apprise import Apprise

_TYPES = {"critical": "failure", "warning": "warning", "closed": "success", "test": "info"}

# Their messages may quote a channel's URL.
logging.getLogger("apprise").disabled = True
logging.getLogger("urllib3").setLevel(logging.CRITICAL)


def load(url: str) -> "Apprise | None":
    """None unless Apprise understands the URL."""
    # Importing it takes a while, and many installations have no channel.
    from apprise import Apprise, AppriseAsset

    asset = AppriseAsset(app_id="Waypost", app_desc="Waypost", app_url="", async_mode=False)
    asset.image_url_mask = asset.image_url_logo = ""
    channel = Apprise(asset=asset)
    return channel if channel.add(url) else None


def notify(url: str, level: str, title: str, body: str) -> None:
    """Raises Undelivered unless the service took it."""
    if not (channel := load(url)):
        raise Undelivered("Apprise does not understand its URL")
    if not channel.notify(body, title, notify_type=_TYPES[level], body_format="text"):
        raise Undelivered("its service could not be reached, or refused the notice")

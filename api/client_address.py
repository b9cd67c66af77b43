"""Who a client is, for the limits that no token can tell apart."""

import ipaddress

from waypost.api.access import Connection


def client_address(connection: Connection) -> str:
    """The peer, or whom a proxy in FORWARDED_ALLOW_IPS names. One IPv6 client has a whole /64."""
    host = connection.client.host[:100] if connection.client else ""
    if ":" not in host:
        return host
    try:
        address = ipaddress.IPv6Address(host)
    except ValueError:
        return host
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))

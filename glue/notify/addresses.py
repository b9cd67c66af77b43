"""Which addresses a webhook may reach."""

import ipaddress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Self

from waypost.errors import WaypostError

Address = IPv4Address | IPv6Address

# All of IPv6 that is given out to the public lies here.
_GLOBAL_UNICAST = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
# Not public, though some releases of Python say so: protocol assignments, 6to4 and Teredo, and
# the address at which Azure serves its own machines.
_SPECIAL = [
    ipaddress.ip_network(each)
    for each in ("192.0.0.0/24", "192.88.99.0/24", "168.63.129.16/32", "2001::/23", "2002::/16")
]


def _unwrapped(address: Address) -> Address:
    """The IPv4 address that an IPv6 one stands for, if any."""
    if isinstance(address, IPv6Address) and (address.ipv4_mapped or address in _NAT64):
        return IPv4Address(address.packed[-4:])
    return address


def _is_public(address: Address) -> bool:
    return (
        address.is_global
        and not address.is_multicast
        and (address.version == 4 or address in _GLOBAL_UNICAST)
        and not any(address in network for network in _SPECIAL)
    )


@dataclass(frozen=True)
class Allowed:
    """Public addresses, and the networks that the installation's owner has opened."""

    # A tenant of None stands for all.
    networks: tuple[tuple[str | None, IPv4Network | IPv6Network], ...] = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads a list like `10.0.0.0/8, north=192.168.1.20`."""
        networks = []
        for entry in text.replace(",", " ").split():
            tenant, equals, network = entry.rpartition("=")
            try:
                networks.append((tenant if equals else None, ipaddress.ip_network(network)))
            except ValueError:
                raise WaypostError(
                    f"WAYPOST_WEBHOOK_NETWORKS cannot hold {entry!r}",
                    "Give addresses or networks, like 192.168.1.0/24 or TENANT=192.168.1.20.",
                ) from None
        return cls(tuple(networks))

    def admits(self, tenant: str, host: str) -> bool:
        """Whether a tenant's webhook may connect to a numeric address."""
        address = _unwrapped(ipaddress.ip_address(host))
        return _is_public(address) or any(
            owner in (None, tenant) and address in network for owner, network in self.networks
        )

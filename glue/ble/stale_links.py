"""BlueZ keeps the link of a program that was killed, and a linked beacon does not advertise."""

import contextlib
import sys
from collections.abc import Callable

_DEVICE = "org.bluez.Device1"


async def release(is_wanted: Callable[[str], bool]) -> None:
    """Disconnect this computer from the wanted addresses. Other systems do so themselves.

    bleak reaches only devices that it has heard, so this asks BlueZ. It reports no failure,
    since the scan that follows explains a missing bus or adapter.
    """
    if sys.platform != "linux":
        return
    from dbus_fast import AuthError, BusType, Message, MessageType
    from dbus_fast.aio import MessageBus

    with contextlib.suppress(AuthError, EOFError, OSError), contextlib.ExitStack() as stack:
        bus = MessageBus(bus_type=BusType.SYSTEM)
        stack.callback(bus.disconnect)
        await bus.connect()
        reply = await bus.call(
            Message("org.bluez", "/", "org.freedesktop.DBus.ObjectManager", "GetManagedObjects")
        )
        objects = reply.body[0] if reply.message_type == MessageType.METHOD_RETURN else {}
        for path, interfaces in objects.items():
            device = interfaces.get(_DEVICE)
            if device and device["Connected"].value and is_wanted(device["Address"].value):
                await bus.call(Message("org.bluez", path, _DEVICE, "Disconnect"))

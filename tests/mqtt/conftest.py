import pytest


@pytest.fixture
def listen(request, spawn, service_url):
    """Starts a listener, on the fixture's Mosquitto unless given a URL."""

    def start(*flags, options="", url=None):
        url = url or request.getfixturevalue("mosquitto").url
        return spawn("listen", *flags, DATABASE_URL=service_url, MQTT_URL=url + options).wait_for()

    return start

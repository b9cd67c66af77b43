"""The README's first screen, against an installed Waypost: demo, publish, look, stop."""

import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from paho.mqtt.publish import single

import waypost


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def look(url: str, token: str) -> None:
    with httpx.Client(base_url=url, timeout=30, trust_env=False, follow_redirects=True) as client:
        for page in ("/", "/docs"):
            client.get(page).raise_for_status()
        client.headers["Authorization"] = f"Bearer {token}"
        for _ in range(120):
            if client.get("/api/tracking/assets/3316451F8C00030000000001").is_success:
                return
            time.sleep(0.5)
    sys.exit("the published basket did not show up")


assert "site-packages" in waypost.__file__
with tempfile.TemporaryDirectory() as folder:
    port, mqtt_port = free_port(), free_port()
    flags = [f"--data={folder}/demo", f"--port={port}", f"--mqtt-port={mqtt_port}"]
    command = Path(sys.executable).with_name("waypost")
    with subprocess.Popen([command, "demo", *flags], stdout=subprocess.PIPE, text=True) as demo:
        try:
            token = next(line for line in demo.stdout or [] if "Admin token" in line).split()[-1]
            batch = Path("zebra_batch_array.json").read_bytes()
            single("waypost/default/reads/dock-1", batch, 1, hostname="127.0.0.1", port=mqtt_port)
            look(f"http://127.0.0.1:{port}", token)
        finally:
            demo.terminate()
    sys.exit(demo.returncode)

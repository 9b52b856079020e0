"""OpenStack Swift with its S3 API, in one process on 127.0.0.1.

Usage: swift-server.py FOLDER PORT ACCESS_KEY SECRET_KEY

FOLDER needs extended attributes, and keeps the objects from one run to the next. PORT 0 takes a free one.
The port is printed once requests are served. The server ends with its standard input, so it cannot
outlive the test that started it.
"""
import os
import socket
import sys
from configparser import ConfigParser
from pathlib import Path

os.environ["EVENTLET_NO_GREENDNS"] = "yes"

import eventlet.hubs
import eventlet.wsgi
from swift.common import utils

LOOPBACK = "127.0.0.1"
folder, port, access_key, secret_key = Path(sys.argv[1]).resolve(), int(sys.argv[2]), sys.argv[3], sys.argv[4]


def write_settings(name, sections):
    settings = ConfigParser(interpolation=None)
    settings.read_dict(sections)
    path = folder / f"{name}.conf"
    with path.open("w") as file:
        settings.write(file)
    return str(path)


# Swift's other modules read this file as they are imported.
(folder / "devices" / "disk").mkdir(parents=True, exist_ok=True)
utils.SWIFT_CONF_FILE = write_settings("swift", {"swift-hash": {"swift_hash_path_prefix": "scarfs"}})
utils.eventlet_monkey_patch()

from swift.common import ring, wsgi
from swift.common.middleware import memcache

# Swift insists on a syslog. This socket is never read.
log_sink = socket.socket(type=socket.SOCK_DGRAM)
log_sink.bind((LOOPBACK, 0))


class LocalCache:
    """Stands in for memcached, without which the authentication filter does not run."""

    def __init__(self, *_servers, **_options):
        self.entries = {}

    def get(self, key, **_options):
        return self.entries.get(key)

    def set(self, key, value, **_options):
        self.entries[key] = value

    def delete(self, key, **_options):
        self.entries.pop(key, None)


def write_ring(role, listener):
    builder = ring.RingBuilder(part_power=1, replicas=1, min_part_hours=0)
    place = {"ip": LOOPBACK, "port": listener.getsockname()[1]}
    replication = {f"replication_{name}": value for name, value in place.items()}
    builder.add_dev({"region": 0, "zone": 0, "device": "disk", "weight": 100, **place, **replication})
    builder.rebalance()
    builder.get_ring().save(str(folder / f"{role}.ring.gz"))


def start(role, listener, filters, **options):
    common = {"swift_dir": folder, "devices": folder / "devices", "mount_check": False, "log_level": "CRITICAL"}
    sections = {
        "DEFAULT": {**common, "log_udp_host": LOOPBACK, "log_udp_port": log_sink.getsockname()[1]},
        "pipeline:main": {"pipeline": " ".join([*filters, f"{role}-server"])},
        f"app:{role}-server": {"use": f"egg:swift#{role}", **options},
        **{f"filter:{name}": {"use": f"egg:swift#{name}", **values} for name, values in filters.items()},
    }
    application = wsgi.loadapp(write_settings(role, sections))
    # S3 clients expect header names as the application spells them.
    style = {"protocol": wsgi.SwiftHttpProtocol, "capitalize_response_headers": False}
    eventlet.spawn_n(eventlet.wsgi.server, listener, application, log_output=False, log=utils.NullLogger(), **style)


def listen(wanted_port):
    listener = eventlet.listen((LOOPBACK, wanted_port), backlog=512, reuse_port=False)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


memcache.MemcacheRing = LocalCache
front = listen(port)
for backend in ("object", "container", "account"):
    back = listen(0)
    write_ring(backend, back)
    start(backend, back, {})

account, user = access_key.split(":")
front_filters = {
    "catch_errors": {},
    "memcache": {},
    "s3api": {},
    "tempauth": {f"user_{account}_{user}": f"{secret_key} .admin"},
    "slo": {},
    "versioned_writes": {"allow_object_versioning": True},
    "symlink": {},
}
# All the servers share one thread, so under load they must be patient with each other.
start("proxy", front, front_filters, account_autocreate=True, conn_timeout=60, node_timeout=60)

print(front.getsockname()[1], flush=True)
eventlet.hubs.trampoline(sys.stdin.fileno(), read=True)
os._exit(0)

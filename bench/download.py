#!/usr/bin/env python3
"""Times a download from the host's loopback through each network card, on QEMU and on retake."""

import argparse
import hashlib
import http.server
import os
import sys
import tempfile
import threading
import zlib
from pathlib import Path

import guest
from product import SYSTEM, icount
from speed import measure

CARDS = {"rtl8139": "8139cp", "e1000": "e1000", "virtio-net-pci": "virtio_pci,virtio_net"}


def serve(body: bytes) -> int:
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=256)
    mib = parser.parse_args().mib
    body = os.urandom(mib << 20)
    port, checksum = serve(body), hashlib.sha1(b"%08x\n" % zlib.crc32(body)).hexdigest()
    boot = guest.build(with_drivers=True)
    with tempfile.TemporaryDirectory(dir=guest.FOLDER) as scratch:
        file = Path(scratch, "run.rr")
        rows = {"qemu": ["qemu-system-x86_64"]} | {mode: SYSTEM + icount(mode, file) for mode in ("record", "replay")}
        print(f"{'MiB/s':16}", *(f"{name:>8}" for name in rows))
        for card, drivers in CARDS.items():
            words = guest.command_line(f"drivers={drivers} port={port} jobs=link,download,verify")
            machine = [*boot, words, "-netdev", "user,id=net", "-device", f"{card},netdev=net,romfile="]
            print(f"{card:16}", end="")
            for name, program in rows.items():
                row = measure([*program, *machine], {"XDG_DATA_HOME": scratch})
                if "download" not in row.seconds or not checksum.startswith(row.checksums.get("verify", "none")):
                    sys.exit(f"\n{name} did not get the file: {row.console[-400:]!r}")
                print(f" {mib / row.seconds['download']:8.1f}", end="", flush=True)
            print()


if __name__ == "__main__":
    main()

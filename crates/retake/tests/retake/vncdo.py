"""vncdotool's command line, with the number of an encoding before it. A PNG that it captures gets a PPM beside it."""

import sys
from pathlib import Path

from PIL import Image
from vncdotool import client, command, rfb

client.VNCDoToolClient.encoding = rfb.Encoding(int(sys.argv.pop(1)))
try:
    command.vncdo()
finally:
    for path in map(Path, sys.argv):
        if path.suffix == ".png" and path.exists():
            Image.open(path).convert("RGB").save(path.with_suffix(".ppm"))

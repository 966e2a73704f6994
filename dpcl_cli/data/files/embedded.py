"""LabelMe's files may hold their image. Such a file then stands for the image, and nothing is copied."""

import base64
import json
import re
from pathlib import Path

_IMAGE_DATA = re.compile(rb'"imageData"\s*:\s*("[^"]*")')


def image_content(content: bytes, path: Path) -> bytes:
    """The image inside a JSON file, and otherwise `content` itself."""
    # Without its zero bytes, UTF-16 reads as ASCII.
    found = _IMAGE_DATA.search(content.replace(b"\0", b"")) if path.suffix.lower() == ".json" else None
    try:
        return base64.b64decode(json.loads(found[1]).rpartition("base64,")[2]) if found else content
    except ValueError:
        return content

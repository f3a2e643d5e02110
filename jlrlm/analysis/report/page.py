"""One self-contained HTML page.

Users' text reaches it only as JSON, in which `<` is escaped, and the script writes that text only
into text nodes. The page's policy lets no other script run, and lets nothing be fetched.
"""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any


def page(data: Mapping[str, Any]) -> str:
    html, style, script = (
        (files(__package__) / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")
    return Template(html).substitute(style=style, script=script, digest=digest, data=text)

"""What the page's tests do in the browser."""

import base64
import io

from PIL import Image
from playwright.sync_api import expect
from serving import PATIENCE

JARGON = r"\b(marks?|seal(ed)?|basis|pHash|claim|store|records?|vouched)\b"
SEND = """([kind, files]) => {
  const data = new DataTransfer();
  for (const [name, text] of files) {
    data.items.add(new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name));
  }
  if (!files.length) data.setData("text/plain", "some words");
  const options = { bubbles: true, cancelable: true, dataTransfer: data, clipboardData: data };
  document.body.dispatchEvent(new (kind === "drop" ? DragEvent : ClipboardEvent)(kind, options));
}"""

expect.set_options(timeout=1000 * PATIENCE)


def send(page, kind, files):
    page.evaluate(SEND, [kind, [[n, base64.b64encode(data).decode()] for n, data in files.items()]])


def card(page, name):
    return page.locator("article").filter(has_text=f"File: {name}")


def seen(element):
    return Image.open(io.BytesIO(element.screenshot())).convert("RGB")

"""Taking a page apart, without a browser."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
from PIL import Image


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self.text += data

    def find(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]

    def pictures(self, kind):
        sources = [image["src"] for image in self.find("img") if image["class"] == kind]
        files = (io.BytesIO(base64.b64decode(source.partition(",")[2])) for source in sources)
        return [np.asarray(Image.open(file)) for file in files]


class Endless:
    """An image of any size, made of one repeated piece. It counts what is read."""

    def __init__(self, piece, shape):
        self.piece, self.shape, self.dtype, self.read = piece, shape, piece.dtype, 0

    def __getitem__(self, region):
        spans = (np.arange(r.start, r.stop) % n for r, n in zip(region, self.piece.shape, strict=True))
        block = self.piece[np.ix_(*spans)]
        self.read += block.size
        return block
